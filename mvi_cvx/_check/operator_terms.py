"""The sizes of the terms that add up to each entry of T x.

For a matrix they are exact. Otherwise |J||x| is estimated by differences along fixed directions
with random signs.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._model import Model
from mvi_cvx._operator.differences import row_scales
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _MeterSettings:
    probes: int = 2  #: The directions along which a T with no matrix is differenced.
    shorter: float = 1e-5  #: A nonlinear T is differenced again, with a step this much shorter.
    curved: float = 100.0  #: That estimate stands if the first is this many times larger.


_SETTINGS = _MeterSettings()


class OperatorTerms(NamedTuple):
    value: Array
    #: |J||x|.
    products: Array
    #: |J| times the certificate's `zero_lengths`.
    of_zeros: Array
    #: T 0, or 0 where T is undefined there.
    at_origin: Array
    #: min(|J||x| / |x|, 1), or 1 where either is 0: about what a move of x by 1 does to the row.
    unit: Array
    is_affine: bool

    @property
    def gross(self) -> Array:
        return np.abs(self.value) + self.products

    def on(self, entries: Indices) -> "OperatorTerms":
        value, products, of_zeros, at_origin, unit = (part[entries] for part in self[:-1])
        return OperatorTerms(value, products, of_zeros, at_origin, unit, self.is_affine)


class OperatorMeter:
    """Measures T for one solve."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._is_matrix = model.operator.affine and not model.operator.may_be_matrix_free
        self._magnitudes: Matrix = None
        self._at_origin: Array | None = None

    def terms(
        self, x: Array, Tx: Array, zero_lengths: Array | None, by_matrix: bool = True
    ) -> OperatorTerms:
        sizes = np.abs(x)
        if self._at_origin is None:
            self._at_origin = np.zeros(x.size)
            with suppress(UndefinedError):
                self._at_origin = self._model.T(np.zeros(x.size))
        products, of_zeros = self._times(x, Tx, sizes, by_matrix), np.zeros(x.size)
        if not (affine := self._model.operator.affine):
            # Far from the origin, a step in proportion to x may be long beside T's curvature.
            close = self._times(x, Tx, _SETTINGS.shorter * sizes, by_matrix) / _SETTINGS.shorter
            products = np.where(
                (close > 0) & (_SETTINGS.curved * close < products), close, products
            )
        if zero_lengths is not None and zero_lengths.any():
            of_zeros = self._times(x, Tx, zero_lengths, by_matrix)
        unit = np.where((products > 0) & (products < sizes), products / sizes, 1.0)
        return OperatorTerms(Tx, products, of_zeros, self._at_origin, unit, affine)

    def _times(self, x: Array, Tx: Array, sizes: Array, by_matrix: bool) -> Array:
        """|J| sizes."""
        if not (self._is_matrix and by_matrix):
            return row_scales(self._model.T, x, Tx, sizes, _SETTINGS.probes)
        if self._magnitudes is None:
            self._magnitudes = abs(self._model.operator.jacobian(x))
        return self._magnitudes @ sizes
