"""The default method: the RIPCM loop, and the second-order steps that it hands over to."""

from mvi_cvx._solve.auto.strategy import Auto

__all__ = ["Auto"]
