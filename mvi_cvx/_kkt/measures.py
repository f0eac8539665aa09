"""Sizes that g and C give to each entry of x, for when x and T give none."""

from functools import cached_property

import numpy as np

from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._kkt.scaling import Scaling, fit_scaling
from mvi_cvx._types import Array, Indices


class Measures:
    _scaling: Scaling

    def __init__(self, data: ProblemData, previous: "Measures | None" = None) -> None:
        self.data = data
        P, c, A, b, _ = data.program
        if previous and previous.data.program.A is A and previous.data.program.P is P:
            self._scaling = previous._scaling
        else:
            self._scaling = fit_scaling(A, np.zeros_like(b), data.cones, P, np.zeros_like(c))
        #: Within a group, the ratios between the entries' units.
        self.units = self._scaling.columns[data.columns]

    @cached_property
    def lengths(self) -> Array:
        """The shortest distance in each entry's group of the data, or 0 if it has none."""
        scaled = ScaledProgram(self.data, self._scaling)
        by_column, by_row = self.data.components
        distances = np.concatenate([scaled.abs_b, np.abs(scaled.c) / scaled.P.diagonal()])
        return self._least(distances, np.concatenate([by_row, by_column])) * self.units

    @cached_property
    def slopes(self) -> Array:
        """The gentlest slope of g's linear part in each entry's group, or 0 if it has none."""
        slopes = np.abs(self.data.program.c) * self._scaling.columns
        return self._least(slopes, self.data.components[0]) / self.units

    @cached_property
    def curvatures(self) -> Array:
        """Likewise for g's quadratic part."""
        curvatures = self.data.program.P.diagonal() * self._scaling.columns**2
        return self._least(curvatures, self.data.components[0]) / self.units**2

    def _least(self, values: Array, labels: Indices) -> Array:
        least = np.full(self.data.width + self.data.cones.size, np.inf)
        np.minimum.at(least, labels[values > 0], values[values > 0])
        own = least[self.data.components[0][self.data.columns]]
        return np.where(np.isfinite(own), own, 0.0)
