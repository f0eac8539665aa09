"""Testing a hand-written prox against the conic path and CVXPY."""

from mvi_cvx._verify.compare import verify_prox
from mvi_cvx._verify.report import ProxReport

__all__ = ["ProxReport", "verify_prox"]
