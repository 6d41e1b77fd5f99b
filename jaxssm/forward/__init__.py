"""Running a model at given parameters: simulating it, and filtering data."""
