"""Where paths begin: points inside the bounds at which T is defined, with a unit for each entry.

No unit is taken from the user's choice of 1. Units come from a given point, from the least-squares
scaling of `_kkt/scaling.py`, fitted to T's linearisation, or from the sizes that a path reached.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Generic, TypeVar

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.system import KKTSystem
from mvi_cvx._solve.homotopy.equations import Start
from mvi_cvx._solve.homotopy.signs import sign_iteration
from mvi_cvx._types import Array

_System = TypeVar("_System", bound=KKTSystem)


@dataclass(frozen=True)
class _StartSettings:
    """An entry's depth is its distance from its bounds, or from 0. It becomes the entry's unit."""

    #: Until T is defined, the depths are multiplied by 10 to these powers.
    exponents: tuple[int, ...] = (0, -1, 1, -2, 2, -3, 3, -5, 5, -7, 7)
    #: How often the scaling is fitted, each time at the depths that the last fit gave.
    fits: int = 2
    #: A given start lies at least this * its unit inside the bounds. Its path has barrier = this,
    #: and proximal = 1 / this.
    margin: float = 1e-2
    #: After a path, a depth that has grown by the factor k is multiplied by min(k, this).
    max_extrapolation: float = 30.0
    #: The standard deviations of the logarithm of a random depth: by entry, and for all together.
    scatter: float = 1.0
    common_scatter: float = 2.0


_SETTINGS = _StartSettings()


class Starts(Generic[_System]):
    """Each method returns a system with a start in its coordinates, or raises `UndefinedError`."""

    def __init__(
        self,
        T: Callable[[Array], Array],
        box: tuple[Array, Array],
        system_at: Callable[[Array, Array | None], _System],
        consistent: Callable[[Array], Array] | None = None,
    ) -> None:
        """`system_at(x, sizes)` is the system scaled at x, for those sizes of x; 0 is unknown.

        `consistent(x)` is x with the entries that follow from the others solved for, or NaN.
        """
        self._consistent = consistent
        self._T, (self._low, self._high), self._system_at = T, box, system_at

    def fitted(self) -> tuple[_System, Start]:
        return self._beginning(*self._defined(self._fitted_depths()))

    def random(self, seed: int) -> tuple[_System, Start]:
        """Every third seed gives random signs too, and odd seeds have proximal = 1."""
        rng, size = np.random.default_rng(seed), self._low.size
        logs = _SETTINGS.scatter * rng.normal(size=size) + _SETTINGS.common_scatter * rng.normal()
        signs = rng.choice([-1.0, 1.0], size) if seed % 3 == 2 else 1.0
        system, start = self._beginning(*self._defined(self._fitted_depths() * np.exp(logs), signs))
        return system, start._replace(proximal=1.0) if seed % 2 else start

    def after(self, system: KKTSystem, z: Array, units: Array) -> tuple[_System, Start]:
        """A start of the sizes that an earlier path has reached, at z, from those `units`.

        An interior path shrinks entries far faster than it grows them. So an entry that has grown
        is expected to grow as much again.
        """
        scaled = system.scaled
        depths = self._units_at(scaled.point(z), scaled.data.point(scaled.sizes(z)))
        growth = np.clip(depths / scaled.point(units), 1.0, _SETTINGS.max_extrapolation)
        return self._beginning(*self._defined(depths * growth))

    def by_signs(self) -> tuple[_System, Start]:
        """Near where the signs of T lead."""
        start = self._defined(np.ones(self._low.size))
        if (x := sign_iteration(self._T, *start, self._low, self._high)) is None:
            raise UndefinedError("The signs of T lead to no finite point.")
        return self.near(x)

    def near(self, given: Array) -> tuple[_System, Start]:
        """A start whose path stays near `given` for as long as it can. NaN stands for unknown."""
        x, units = self._defined(np.ones(given.size), given=given)
        units = self._units_at(x, np.abs(np.nan_to_num(given)))
        system, start = self._beginning(*self._defined(units, given=given))
        return system, start._replace(barrier=_SETTINGS.margin, proximal=1 / _SETTINGS.margin)

    def _fitted_depths(self) -> Array:
        depths = np.ones(self._low.size)
        for _ in range(_SETTINGS.fits):
            depths = self._units_at(self._defined(depths)[0], None)
        return depths

    def _units_at(self, x: Array, sizes: Array | None) -> Array:
        scaled = self._system_at(x, sizes).scaled
        return scaled.data.point(scaled.scaling.columns)

    def _defined(
        self, depths: Array, signs: Array | float = 1.0, given: Array | None = None
    ) -> tuple[Array, Array]:
        """A point at about those depths at which T is defined, and its units.

        A consistent point is preferred at any scale. If catches of the first size exhaust a stock,
        smaller catches make a better start than a stock that does not follow from them.
        """
        exponents, is_free = _SETTINGS.exponents, np.isinf(self._low) & np.isinf(self._high)
        alike = pairs = list(zip(exponents, exponents, strict=True))
        if is_free.any() and not is_free.all():
            # Free and bounded entries may need different scales, as a stock and its harvest do.
            pairs = sorted(product(exponents, exponents), key=lambda pair: np.abs(pair).sum())
        consistent = self._consistent if given is None else None
        for completion, scales in (consistent, alike if consistent else []), (None, pairs):
            for of_bounded, of_free in scales:
                scaled = depths * 10.0 ** np.where(is_free, of_free, of_bounded)
                x, units = self._inside(scaled, signs, given)
                point = completion(x) if completion else x
                with suppress(UndefinedError, OverflowError):
                    self._T(point)
                    return point, np.where(point == x, units, np.maximum(units, np.abs(point)))
        raise UndefinedError("T is undefined at every start that was tried.")

    def _inside(
        self, depths: Array, signs: Array | float, given: Array | None
    ) -> tuple[Array, Array]:
        """The point at those depths, as far as the box allows; and its units."""
        low, high = self._low, self._high
        units = np.where(low < high, np.minimum(depths, (high - low) / 2), depths)
        x, margins = signs * units, units
        if given is not None:
            x = np.where(np.isnan(given), x, given)
            margins = np.where(np.isnan(given), units, _SETTINGS.margin * units)
        # Where low = high, x starts above both. The path then treats x <= high as any other
        # violated row, and never leaves x > low.
        return np.maximum(np.minimum(x, high - margins), low + margins), units

    def _beginning(self, x: Array, units: Array) -> tuple[_System, Start]:
        system = self._system_at(x, units)
        data, columns = system.scaled.data, system.scaled.scaling.columns
        z, sizes = data.embed(x, 0 * columns), data.embed(units, columns)
        return system, Start(z / columns, sizes / columns)
