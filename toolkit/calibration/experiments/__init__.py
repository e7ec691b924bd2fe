"""Build one experiment from a test's settings: its recording, model and nuisance parameters."""
