"""The cones, each with what Newton and interior-point steps need of it."""

from mvi_cvx._kkt.cones.base import Block, Stiffness
from mvi_cvx._kkt.cones.product import Cones

__all__ = ["Block", "Cones", "Stiffness"]
