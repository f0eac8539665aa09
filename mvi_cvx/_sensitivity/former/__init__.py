"""dx/dp by implicit differentiation of the KKT system."""

from mvi_cvx._sensitivity.former.implicit import TOL, differentiate

__all__ = ["TOL", "differentiate"]
