"""Priors, and the unconstrained scale on which samplers walk."""
