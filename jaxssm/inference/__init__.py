"""Inferring parameters: one file or folder for each algorithm."""
