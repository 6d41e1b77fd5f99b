"""Expressions, the reaction text and the network that it describes."""
