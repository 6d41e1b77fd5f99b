"""`ODE`: the rate equations and their solvers."""
