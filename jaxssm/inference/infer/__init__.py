"""`infer`: find the posterior, fit a proposal to it, and weigh fresh draws."""
