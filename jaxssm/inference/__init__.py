"""Samplers over parameters, one per file."""
