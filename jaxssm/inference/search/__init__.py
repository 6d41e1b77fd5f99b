"""Finding the posterior's modes, for `infer`, `smc2`, `pmmh` and `nuts` alike."""
