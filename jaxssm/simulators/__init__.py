"""Ways to move a reaction network through time, one per file."""
