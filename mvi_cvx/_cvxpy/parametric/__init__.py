"""Exact derivatives in parameters: automatic differentiation with the parameters as inputs.

`vector` puts the chosen parameters end to end. `lifting` rewrites a graph so that they are inputs,
and `sweeps` multiplies by its Jacobian in forward and reverse mode. `functions` builds the two
graphs that a derivative needs: the KKT residual, and the quantity that is asked for.
"""
