"""The linear system behind every Newton, interior-point and sensitivity step."""

from mvi_cvx._kkt.linear.factor import REGULARISATION, KKTFactor, Regularisation

__all__ = ["REGULARISATION", "KKTFactor", "Regularisation"]
