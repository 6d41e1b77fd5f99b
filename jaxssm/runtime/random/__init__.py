"""Counter-based random numbers, and exact samplers."""
