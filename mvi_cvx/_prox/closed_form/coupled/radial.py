"""The l2 norm and the l2 ball, of whole vectors or of groups.

Both scale each entry's distance from the centre by a factor in [0, 1]. That keeps the subgradients
of kinks and bounds at the centre, so these may be applied first. Anywhere else they may not.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import ROUNDING, is_uniform
from mvi_cvx._prox.closed_form.coupled.form import (
    CoupledBlock,
    CoupledForm,
    Duals,
    require_disjoint,
    row_norms,
    row_sums,
)
from mvi_cvx._types import Array, Indices, Step

# A guard only: the iteration is monotone, and takes about ten.
_MOST_NEWTON_STEPS = 200
_TINY = float(np.finfo(float).tiny)


@dataclass
class L2Norm(CoupledForm):
    """weight |scale (u - centre)|. It is `round` if a group's entries are all weighted alike."""

    scale: Array
    centre: Array
    weight: Array
    round: bool

    def __post_init__(self) -> None:
        self.name = "l2 norm" if len(self.columns) == 1 else "group norm"
        self.one_step = self.round
        self._threshold = self.weight * self.scale[:, :1]

    def __call__(self, y: Array, step: Step) -> Array:
        offset = y - self.centre
        if self.round:
            length = row_norms(offset)
            kept = np.maximum(length - step * self._threshold, 0.0) / np.maximum(length, _TINY)
        else:
            shift = step * self.scale**2
            root = _secular_root(self.scale * offset, shift, self.weight)
            kept = root / (root + shift)
        return self.centre + kept * offset


@dataclass
class L2Ball(CoupledForm):
    """|scale (u - centre)| <= radius."""

    scale: Array
    centre: Array
    radius: Array
    gain: Array
    slots: Indices
    round: bool

    def __post_init__(self) -> None:
        self.name = "l2 ball" if self.round else "ellipsoid"
        self.one_step = self.round
        self._reach = self.radius / self.scale[:, :1]

    def __call__(self, y: Array, step: Step) -> Array:
        offset = y - self.centre
        kept = self._kept(offset, step)
        return np.where(kept == 1, y, self.centre + kept * offset)

    def duals(self, y: Array, step: Step) -> Duals:
        offset = y - self.centre
        dual = (1 - self._kept(offset, step)) * offset / (step * self.scale)
        size = row_norms(dual)
        if self.slots.shape[1] > 1:
            return Duals(self.slots, np.hstack([size, -dual]) * self.gain)
        with np.errstate(divide="ignore"):  # |u|² <= 0 has no finite multiplier.
            return Duals(self.slots, np.divide(size, self.gain, out=size, where=size > 0))

    def _kept(self, offset: Array, step: Step) -> Array:
        if self.round:
            return self._reach / np.maximum(row_norms(offset), np.maximum(self._reach, _TINY))
        shift = 1 / (step * self.scale**2)
        has_room = self.radius > 0
        root = _secular_root(
            self.scale * offset * shift, shift, np.where(has_room, self.radius, 1.0)
        )
        return has_room * shift / (shift + root)


def _secular_root(top: Array, shift: Array, length: Array) -> Array:
    """For each row, the least t >= 0 with |top / (t + shift)| <= length.

    The reciprocal of that norm is concave in t, so Newton's method rises to the root from below.
    """
    top = np.abs(top) / length
    root = np.maximum((top - shift).max(axis=1, keepdims=True), 0.0)
    for _ in range(_MOST_NEWTON_STEPS):
        below = root + shift
        squares = (top / below) ** 2
        total = row_sums(squares)
        unmet = total > 1 + 2 * ROUNDING
        if not unmet.any():
            break
        rise = (np.sqrt(total) - 1) * total / np.maximum(row_sums(squares / below), _TINY)
        root = root + np.where(unmet, rise, 0.0)
    return root


def _is_round(block: CoupledBlock, groups: pieces.Groups) -> bool:
    """Prove the preconditions, and say whether the one-line formula applies."""
    require_disjoint(groups.columns)
    block.profile.require_centred(groups.columns, groups.centre)
    return is_uniform(groups.scale) and is_uniform(block.profile.curvature[groups.columns])


def l2_norms(block: CoupledBlock) -> list[CoupledForm] | None:
    norms = block.only(pieces.Norms)
    if norms is None:
        return None
    return [L2Norm(norms.columns, norms.scale, norms.centre, norms.weight, _is_round(block, norms))]


def l2_balls(block: CoupledBlock) -> list[CoupledForm] | None:
    balls = block.only(pieces.Balls)
    if balls is None or balls.order != 2:
        return None
    data = balls.scale, balls.centre, balls.radius, balls.gain, balls.slots
    return [L2Ball(balls.columns, *data, _is_round(block, balls))]
