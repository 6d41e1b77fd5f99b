"""Plots of results. They load Matplotlib, so only the methods that draw may import them."""
