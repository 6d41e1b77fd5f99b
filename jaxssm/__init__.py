"""Bayesian inference for stochastic reaction networks and other state-space models."""
