"""Other programs and FMUs as Models."""
