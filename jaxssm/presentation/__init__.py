"""Labels, plots and conversions, which all take plain arrays."""
