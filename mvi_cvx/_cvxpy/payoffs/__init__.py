"""Reading payoffs and constraints that need not follow CVXPY's rules, for games and markets."""
