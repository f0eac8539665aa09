"""The KKT system of an MVI over compiled cones.

    F(z) + A'y = 0,    s = b - Az in K,    y in K*,    s'y = 0

A prox is the case of an affine F. The same Newton and interior-point steps therefore serve the
prox, the second-order finish of a solve, and sensitivities.
"""
