"""Densities and matrix factors that keep their digits in float32."""
