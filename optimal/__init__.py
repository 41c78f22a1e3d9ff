"""The reference solvers: ADMM-MM, the direct solver and the upper bound."""
