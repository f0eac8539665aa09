"""Solves an MVI by primal-dual operator splitting, where a KKT factorisation costs too much.

g and C are written as F(u) = f(z) + h(w) with w = A z - b, where u = (z, w), z is x with any
auxiliary unknowns, and F has a closed-form prox. T is written as K + R, for a matrix K and a
remainder R. One iteration is one prox of F and one linear solve with K and A, on a factorisation
that is kept. For an affine T that is Douglas-Rachford splitting (ADMM). Otherwise R enters by
forward steps, as T does in the projection and contraction method.

    steps.py         the loop: epochs of iterations, with Anderson acceleration
    metric.py        one iteration
    linear_part.py   the choice of K
    balance.py       the steps S, one for each entry of u
    lipschitz.py     the limit that R puts on those steps
    graph.py         the factorisation of the linear system
    refinement.py    its iterative refinement
"""

from mvi_cvx._prox.closed_form.split.iterate import SplitIterate
from mvi_cvx._solve.auto.splitting.steps import STAGE, splitting_steps

__all__ = ["STAGE", "SplitIterate", "splitting_steps"]
