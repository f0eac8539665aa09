"""T on flat vectors, its Jacobian, and differences in place of one."""

from mvi_cvx._operator.base import Operator

__all__ = ["Operator"]
