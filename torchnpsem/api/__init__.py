"""What users call, and what they get back: `NPSEM`, `impute`, `evaluate` and their results."""
