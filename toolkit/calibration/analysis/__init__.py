"""What is derived from an outcome: each value's summary, response metrics and further tests."""
