"""The former place of `_cvxpy.graph`."""

from mvi_cvx._cvxpy.graph import *  # noqa: F403
