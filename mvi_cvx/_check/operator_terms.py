"""The size of the terms that add up to each entry of T x."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._operator.differences import change, probes, row_scales
from mvi_cvx._types import Array, Indices, Matrix

# Within this share of a point, T's terms are those of that point.
_NEARBY = 1e-6
# An entry has not faded if its slope is within this factor of its secant towards the origin.
_STEADY = 100.0
# Below this share of its value further in, an entry of T is rounding.
_FAINT = 1e-14
# Differences turn that rounding into slopes of up to this multiple of it.
_DIFFERENCED = 1e7
# A smooth T has secants that agree to this share, at two lengths.
_SMOOTH = 0.2
# Entries whose way in is searched, each by a bisection that ends at this ratio.
_SEARCHED, _SHARP = 20, 1.001
# At this share of the edge, clear of rounding, a fading entry is still within this factor of faint.
_BEFORE_EDGE, _GRADUAL = 0.9, 1e3
# Where T is undefined at 0, it is read at no more than this share of x instead.
_FAR_IN = 1e-8
# It has a limit there if it grows by less than the last factor between these two distances.
_NEAR_ORIGIN, _NEARER, _LEVEL = 1e-50, 1e-100, 3.0
# For the size of its data, it is read at the first of these shares of x at which it is defined.
_INWARD = (0.5, 0.9)
# Secants are compared over a length and one this much shorter, or over these two shares of x.
_SHORTER, _SECANTS = 10.0, (1e-4, 1e-7)
# The search for an edge comes down by this factor at a time, to this share.
_STRIDE, _DEEPEST = 100.0, 1e-30


class OperatorTerms(NamedTuple):
    value: Array
    #: |J| |x|.
    moving: Array
    #: T at the origin or, where it has none there, on the way to it.
    inner: Array
    #: The part of `moving` that comes from entries counted as larger than they are.
    borrowed: Array

    def on(self, entries: Indices) -> "OperatorTerms":
        return OperatorTerms(*(part[entries] for part in self))


class OperatorMeter:
    """Measures T for one solve."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._is_matrix = model.operator.affine and not model.operator.may_be_matrix_free
        self._magnitudes: Matrix = None
        self._at_origin: Array | None = None
        self._last: tuple[Array, Array, OperatorTerms] | None = None

    def terms(
        self, x: Array, Tx: Array, least_sizes: Array, by_matrix: bool = True
    ) -> OperatorTerms:
        if self._last is not None:
            last_x, last_sizes, last = self._last
            if last_sizes is least_sizes and (np.abs(x - last_x) <= _NEARBY * np.abs(x)).all():
                return last._replace(value=Tx)
        terms = self._measure(x, Tx, least_sizes, by_matrix)
        self._last = (x, least_sizes, terms) if terms.value is Tx else None
        return terms

    def _measure(self, x: Array, Tx: Array, least_sizes: Array, by_matrix: bool) -> OperatorTerms:
        model, sizes, inner = self._model, np.abs(x), self._inner(x, _INWARD)
        shortfall = borrowed = np.maximum(least_sizes - sizes, 0.0)
        if self._is_matrix and by_matrix:
            if self._magnitudes is None:
                self._magnitudes = abs(model.operator.jacobian(x))
            moving = self._magnitudes @ sizes
            borrowed = self._magnitudes @ shortfall if shortfall.any() else shortfall
        elif model.operator.affine:
            moving, borrowed = (row_scales(model.T, x, Tx, part) for part in (sizes, shortfall))
        else:
            moving, secant = row_scales(model.T, x, Tx, sizes, tries=2), np.abs(inner - Tx)
            is_steady = (secant < _STEADY * moving) & (moving < _STEADY * secant)
            if x.any() and not is_steady.all():
                restored = _with_faded_entries(model.T, x, Tx, moving, self._far_in(x))
                Tx, moving = restored, np.where(restored == Tx, moving, 0.0)
            if shortfall.any():
                borrowed = _straight_part(model.T, x, Tx, shortfall)
        return OperatorTerms(Tx, moving + borrowed, inner, borrowed)

    def _far_in(self, x: Array) -> Array:
        """T at the origin, or its limit there. Beside a pole, T well on the way."""
        share = min(_FAR_IN, 1 / norm_inf(x))
        inner = self._inner(x, (share, sqrt(share), sqrt(sqrt(share)), 0.5))
        if self._at_origin is None:
            with suppress(UndefinedError):
                near, nearer = (self._model.T(r / norm_inf(x) * x) for r in (_NEAR_ORIGIN, _NEARER))
                return np.where(np.abs(nearer) < _LEVEL * np.abs(near), nearer, inner)
        return inner

    def _inner(self, x: Array, shares: tuple[float, ...]) -> Array:
        if self._at_origin is None and self._model.has_origin:
            try:
                self._at_origin = self._model.T(np.zeros(x.size))
            except UndefinedError:
                self._model.has_origin = False
        if self._at_origin is not None:
            return self._at_origin
        for share in shares:
            with suppress(UndefinedError):
                return self._model.T(share * x)
        return np.zeros(x.size)


def _straight_part(T: Callable[[Array], Array], x: Array, Tx: Array, lengths: Array) -> Array:
    """|J| lengths, in the rows where T is straight that far. Beside a pole it is not."""
    move = lengths * np.abs(probes(x.size)[0])
    long, short = change(T, x, Tx, move), change(T, x, Tx, move / _SHORTER)
    if long is None or short is None:
        return np.zeros(x.size)
    # A slope that grows on the way, as that of x³ does from 0, is taken at its smaller value.
    slope = _SHORTER * np.abs(short)
    return np.where(np.abs(long) > (1 - _SMOOTH) * slope, slope, 0.0)


def _with_faded_entries(
    T: Callable[[Array], Array], x: Array, Tx: Array, moving: Array, inner: Array
) -> Array:
    """T x, with entries that only faded into rounding, as tanh(x) - 1 does, given back their sign.

    On the way back in, such an entry grows gradually. At the edge of a set of true zeros, it
    starts abruptly.
    """
    faint = _FAINT * np.abs(inner)
    vanished = (np.abs(Tx) < faint) & (moving < _DIFFERENCED * faint)
    if not vanished.any():
        return Tx
    Tx = Tx.copy()

    def is_faint(entry: int, share: float) -> bool:
        return bool(abs(T(share * x)[entry]) < faint[entry])

    with suppress(UndefinedError):
        # Rounding is not smooth. Where T still is, its terms can judge it.
        far, near = ((T((1 - share) * x) - Tx) / share for share in _SECANTS)
        vanished &= ~(np.abs(far - near) < _SMOOTH * np.abs(far))
        for _ in range(_SEARCHED):
            if not vanished.any():
                break
            entry = int(vanished.argmax())
            low, high = edge(partial(is_faint, entry), _SHARP)
            before, after = T(_BEFORE_EDGE * low * x), T(high * x)
            ends = vanished & (np.abs(before) >= faint) & (np.abs(after) < faint)
            faded = ends & (np.abs(before) < _GRADUAL * faint)
            Tx[faded] = np.copysign(faint, before)[faded]
            vanished &= ~ends
            vanished[entry] = False
    return Tx


def edge(holds: Callable[[float], bool], ratio: float) -> tuple[float, float]:
    """Shares of 1, within `ratio`, between which `holds` turns true; 0 if it holds all the way."""
    low, high = 0.0, 1.0
    while high > ratio * low and high > _DEEPEST:
        middle = np.sqrt(low * high) if low else high / _STRIDE
        low, high = (low, middle) if holds(middle) else (middle, high)
    return low, high
