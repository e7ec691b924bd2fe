"""File formats: recordings, PSS/E cases, YAML and results."""
