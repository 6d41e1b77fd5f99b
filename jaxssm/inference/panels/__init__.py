"""Samplers see a panel as its shared parameters alone, with the units' own integrated out."""
