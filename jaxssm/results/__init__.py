"""The containers that calls return."""
