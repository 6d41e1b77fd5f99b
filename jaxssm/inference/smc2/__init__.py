"""`smc2`: sequential Monte Carlo over parameters, each with a particle filter of its own."""
