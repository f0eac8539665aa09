"""The entries of some parameters that their attributes leave free, as one vector p."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._cvxpy.parameters import require_values, stored_value
from mvi_cvx._cvxpy.structure import free_entries
from mvi_cvx._types import Array, Indices, Mask


class ParameterVector:
    def __init__(self, parameters: Sequence[cp.Parameter]) -> None:
        self.parameters = tuple(parameters)
        #: For each entry of a parameter, its place among that parameter's free values, or -1.
        self.places = [free_entries(each) for each in parameters]
        ends = np.cumsum([places.max() + 1 for places in self.places]).tolist()
        self.slices, self.size = list(map(slice, [0, *ends], ends)), ends[-1]
        #: For each free value, one entry that holds it; None if every entry is free.
        self._entries = list(map(_holders, self.places))

    @cached_property
    def semidefinite(self) -> Mask:
        """The entries of p that belong to a semidefinite parameter."""
        flags = [each.attributes["PSD"] or each.attributes["NSD"] for each in self.parameters]
        return np.repeat(flags, [where.stop - where.start for where in self.slices])

    def values(self) -> Array:
        require_values(self.parameters)
        return self.free([dense(stored_value(each)) for each in self.parameters])

    def free(self, arrays: Sequence[Any]) -> Array:
        """p, from an array in the shape of each parameter."""
        parts = zip(map(np.ravel, arrays), self._entries, strict=True)
        return np.concatenate([a if at is None else a[at] for a, at in parts], dtype=float)

    def arrays(self, p: Array) -> list[Array]:
        """Each parameter's value at p."""
        parts = zip(self.parameters, self.slices, self.places, strict=True)
        return [np.append(p[where], 0.0)[at].reshape(each.shape) for each, where, at in parts]

    def assign(self, p: Array) -> None:
        """Without CVXPY's check of the attributes, which costs a good part of a warm solve."""
        for parameter, value in zip(self.parameters, self.arrays(p), strict=True):
            parameter.save_value(value)

    def by_entry(self, slopes: Array) -> list[Array]:
        """Derivatives in p, along the last axis, as derivatives in each parameter's entries.

        An entry of a symmetric parameter moves with its mirror image, half each.
        """
        found = []
        for index, parameter in enumerate(self.parameters):
            own, places = slopes[..., self.slices[index]], self.places[index]
            if self._entries[index] is not None:
                own = (own / np.bincount(places[places >= 0]))[..., places] * (places >= 0)
            found.append(own.reshape(slopes.shape[:-1] + parameter.shape) + 0.0)
        return found

    @cached_property
    def _has_bounds(self) -> bool:
        signs = ("nonneg", "nonpos", "pos", "neg")
        return any(p.bounds or any(p.attributes[s] for s in signs) for p in self.parameters)

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest p that the attributes allow, entry by entry."""
        if not self._has_bounds:
            return np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower, upper = zip(*map(_bounds, self.parameters), strict=True)
        return self.free(lower), self.free(upper)

    def name(self, index: int) -> str:
        """Entry `index` of p as the user would write it."""
        which = next(at for at, where in enumerate(self.slices) if index < where.stop)
        parameter = self.parameters[which]
        entry = np.argmax(self.places[which] == index - self.slices[which].start)
        place = ", ".join(map(str, np.unravel_index(entry, parameter.shape or (1,))))
        return f"{parameter.name()}[{place}]" if parameter.shape else parameter.name()


def _holders(places: Indices) -> Indices | None:
    if np.array_equal(places, np.arange(places.size)):
        return None
    entries = np.empty(places.max() + 1, np.intp)
    entries[places[places >= 0]] = np.flatnonzero(places >= 0)
    return entries


def _bounds(parameter: cp.Parameter) -> tuple[Array, Array]:
    has = parameter.attributes
    lower = np.full(parameter.shape, 0.0 if has["nonneg"] or has["pos"] else -np.inf)
    upper = np.full(parameter.shape, 0.0 if has["nonpos"] or has["neg"] else np.inf)
    low, high = (
        dense(constant_value(each) if isinstance(each, cp.Expression) else each)
        for each in parameter.bounds or (None, None)
    )
    return (
        lower if low is None else np.maximum(lower, low),
        upper if high is None else np.minimum(upper, high),
    )
