"""States and observations given the data, at any times."""
