"""`mle`: maximum likelihood, by iterated filtering or L-BFGS."""
