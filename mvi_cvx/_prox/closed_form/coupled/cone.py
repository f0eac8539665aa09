"""Second-order cones."""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import is_uniform
from mvi_cvx._prox.closed_form.coupled.form import (
    CoupledBlock,
    CoupledForm,
    Duals,
    require_disjoint,
    row_norms,
)
from mvi_cvx._types import Array, Indices, Step


@dataclass
class SecondOrderCone(CoupledForm):
    """|z[1:]| <= z[0] for z = scale (u - apex), where scale[1:] is one positive number."""

    scale: Array
    apex: Array
    signs: Array
    slots: Indices

    name = "second-order cone"

    def __post_init__(self) -> None:
        self._slope = self.scale[:, :1] / self.scale[:, 1:2]

    def __call__(self, y: Array, step: Step) -> Array:
        offset = y - self.apex
        height, length = offset[:, :1], row_norms(offset[:, 1:])
        inside = length <= self._slope * height
        # The nearest point of the ray from the apex along the cone's wall.
        width = np.maximum(self._slope * (height + self._slope * length), 0) / (1 + self._slope**2)
        u = offset * (width / np.where(length > 0, length, 1.0))
        u[:, :1] = width / self._slope
        return np.where(inside, y, self.apex + u)

    def duals(self, y: Array, step: Step) -> Duals:
        dual = (self(y, step) - y) / (step * self.scale)
        dual[:, 1:] *= self.signs
        return Duals(self.slots, dual[:, : self.slots.shape[1]])


def second_order_cones(block: CoupledBlock) -> list[CoupledForm] | None:
    cones, profile = block.only(pieces.NormCones), block.profile
    if cones is None:
        return None
    require_disjoint(cones.columns)
    if not is_uniform(cones.scale[:, 1:]):
        raise pieces.NoClosedForm("its entries are weighted unequally")
    profile.require_quadratic(cones.columns)
    profile.require_round(cones.columns)
    profile.require_unbounded(cones.columns[:, 1:])
    axis, apex, rises = cones.columns[:, 0], cones.centre[:, 0], cones.scale[:, 0] > 0
    lowest, highest = np.where(rises, apex, -np.inf), np.where(rises, np.inf, apex)
    if ((profile.lower[axis] > lowest) | (profile.upper[axis] < highest)).any():
        raise pieces.NoClosedForm("a bound cuts the cone")
    profile.delegated[axis] = True
    return [SecondOrderCone(cones.columns, cones.scale, cones.centre, cones.signs, cones.slots)]
