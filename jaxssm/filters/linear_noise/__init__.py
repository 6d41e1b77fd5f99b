"""`LinearNoise`: a Gaussian approximation of a reaction network, without particles."""
