"""Observed time series and their readers."""
