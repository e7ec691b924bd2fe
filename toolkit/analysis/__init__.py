"""What a fit can and did determine: identifiability, profiles, sampling, validation, design."""
