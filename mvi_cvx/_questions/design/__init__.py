"""Choosing parameters: a mathematical program with equilibrium constraints, in implicit form.

    minimise f(x(p), p)  subject to  c(x(p), p) <= 0,  lower <= p <= upper

x(p) is the equilibrium, so f and c are piecewise smooth in p alone. `trials` evaluates them with
their gradients. `smooth` runs SciPy's optimisers. `bundle` ends on a kink and tests the first-order
condition, and `probes` the second-order one. `search` alternates these, from each start.
"""
