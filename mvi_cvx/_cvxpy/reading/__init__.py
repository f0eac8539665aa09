"""From CVXPY expressions to numeric pieces, without compiling anything."""
