"""Translating SBML files into reaction models."""
