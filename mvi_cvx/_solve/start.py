"""Finding a point of C at which T is defined, by random search, and then its scale.

T may hold logarithms or quotients, and be undefined at the default start 0. Points around the start
are projected on C until T has a value at one of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._rounding import EPSILON
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _DomainSearchSettings:
    #: The radii are 10^these * the start's size.
    radius_exponents: tuple[int, ...] = (0, -2, 2, -4, 4, -7, 7)
    directions: int = 6  #: The random directions at each radius, besides ±1.
    max_decades: int = 15  #: A point that was found is scaled by at most 10^±this.


_SETTINGS = _DomainSearchSettings()


class _Probe(Protocol):
    def T(self, x: Array) -> Array: ...

    def project(self, v: Array) -> Array: ...


def defined_point(oracle: _Probe, near: Array) -> Array:
    for point in _inner_points(oracle, near):
        try:
            oracle.T(point)
        except UndefinedError:
            continue
        return point
    raise UndefinedError("T is undefined (NaN, inf or a domain error) at every point tried in C.")


def rescaled_start(oracle: _Probe, point: Array) -> Array:
    """The multiple of `point` near which <T x, x> changes its sign.

    The search returns a point of size about 1, which may be near a pole of T. The multiples need
    not lie in C, so only the one that is chosen is projected.
    """
    try:
        outward = oracle.T(point) @ point < 0
        for power in range(1, _SETTINGS.max_decades + 1):
            factor = 10.0 ** (power if outward else -power)
            if (oracle.T(factor * point) @ point < 0) != outward:
                better = _projected(oracle, factor * point / np.sqrt(10.0 if outward else 0.1))
                oracle.T(better)
                return better
    except UndefinedError:
        pass
    return point


def _projected(oracle: _Probe, v: Array) -> Array:
    """With rounded zeros made exact: 1 / x has a value at 1e-37, but that is no start."""
    point = oracle.project(v)
    return np.where(np.abs(point) > EPSILON * norm_inf(v), point, 0.0)


def _inner_points(oracle: _Probe, near: Array) -> Iterator[Array]:
    """Projections of points around `near`, and their running mean, which tends to lie inside C."""
    rng = np.random.default_rng(0)
    size = norm_inf(near) or 1.0
    total, count = np.zeros(near.size), 0
    for radius in size * 10.0 ** np.array(_SETTINGS.radius_exponents):
        offsets = [
            np.ones(near.size),
            -np.ones(near.size),
            *rng.standard_normal((_SETTINGS.directions, near.size)),
        ]
        if (order := round(np.sqrt(near.size))) ** 2 == near.size:
            offsets.insert(2, np.eye(order).ravel())  # Inside a semidefinite cone.
        for offset in offsets:
            point = _projected(oracle, near + radius * offset)
            total, count = total + point, count + 1
            yield total / count
            if count > 1:
                yield point
        total, count = total * 0, 0
