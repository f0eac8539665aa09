"""RIPCM's contraction on the primal-dual problem, where a KKT factorisation costs too much."""

from mvi_cvx._solve.auto.splitting.iterate import SplitIterate
from mvi_cvx._solve.auto.splitting.steps import STAGE, splitting_steps

__all__ = ["STAGE", "SplitIterate", "splitting_steps"]
