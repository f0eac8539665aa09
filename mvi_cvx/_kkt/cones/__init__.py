"""The cones: projections with their derivatives, and interior-point scalings."""

from mvi_cvx._kkt.cones.base import Batch, Block, BlockFor
from mvi_cvx._kkt.cones.product import Cones

__all__ = ["Batch", "Block", "BlockFor", "Cones"]
