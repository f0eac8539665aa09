"""A user's measurement of a circuit, as a model that `_sweep` can solve for many scenarios."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._copies.captured import cvxpy_objects
from mvi_cvx._progress import Status
from mvi_cvx._result import Result
from mvi_cvx._sweep import Sweep, Sweepable
from mvi_cvx._sweep.outcome import Quantity
from mvi_cvx._types import Array, Axes, Point
from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._waveforms import Function

# The name of a measurement that is a bare number.
_VALUE = "value"
# A copy's functions of time are compared with the original's at these times, one for each decade.
_PROBE_TIMES = 0.37 * 10.0 ** np.arange(-9, 2)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Measured(Result):
    """One scenario. `x` has what was measured, and so has `result[name]`."""

    _names: tuple[str, ...] = field(default=())

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(f"{name!r} was not measured. The names are {', '.join(self._names)}.")
        return self.x[self._names.index(name)] if isinstance(self.x, tuple) else self.x

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("_names", ()):
            raise AttributeError(name)
        return self[name]

    def _summary(self) -> list[tuple[str, str]]:
        if not self.solved:
            return [("message", self.message)]
        return [(f"{name} ", str(self[name])) for name in self._names]


class Measurements(Sweep):
    """A sweep whose columns have the measurement's own names."""

    _diagnostics = ()

    def __init__(
        self, results: Sequence[Any], parameters: Any, scenarios: Any, _: Any, errors: Any
    ) -> None:
        # A name that a scenario lacks is NaN there.
        examples = {name: result[name] for result in results for name in result._names}
        names = tuple(examples)

        def aligned(result: Measured) -> Measured:
            if result._names == names:
                return result
            x = (
                result[n] if n in result._names else np.full_like(examples[n], np.nan)
                for n in names
            )
            return replace(result, x=tuple(x), _names=names)

        super().__init__([aligned(each) for each in results], parameters, scenarios, names, errors)

    def stack(self, what: Quantity) -> Point:
        return super().stack((lambda result: result[what]) if what in self._names else what)

    def plot(
        self,
        what: Quantity | None = None,
        *,
        against: cp.Parameter | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        what = self._names[0] if what is None and len(self._names) == 1 else what
        ax = super().plot(what, against=against, ax=ax)
        if what is None:
            ax.set_ylabel("")
        return ax


class Measurement(Sweepable):
    _sweep_class = Measurements

    def __init__(self, circuit: Any, measure: Callable[[Any], Any]) -> None:
        if not callable(measure):
            raise TypeError(f"measure must be a function of the circuit, not {measure!r:.80}.")
        self._circuit, self._measure = circuit, measure

    def parameters(self) -> list[cp.Parameter]:
        return self._circuit.parameters()

    def solve(self, x0: object = None) -> Result:
        """Each scenario starts afresh, so that `x0` plays no part."""
        began, measured = time.perf_counter(), self._measure(self._circuit)
        named = measured if isinstance(measured, Mapping) else {_VALUE: measured}
        if not named:
            raise CircuitError("measure returned an empty dict.")
        x = tuple(_numbers(value) for value in named.values())
        return Measured(
            x=x if named is measured else x[0],
            status=Status.SOLVED,
            message="It was measured.",
            residual=np.nan,
            solve_time=time.perf_counter() - began,
            method="measure",
            _names=tuple(map(str, named)),
        )

    def _arguments(self) -> dict[str, Any]:
        return {"circuit": self._circuit, "measure": self._measure}

    def _check_options(self, options: Any) -> None:
        """It has none."""

    def _may_use(self, parameter: cp.Parameter) -> bool:
        in_measure = cvxpy_objects(self._measure, through_functions=True)
        return super()._may_use(parameter) or any(each is parameter for each in in_measure)

    def _probe(self, x: Point) -> Array:
        waveforms = (getattr(part, "waveform", None) for part in self._circuit._parts())
        values = [each(_PROBE_TIMES) for each in waveforms if isinstance(each, Function)]
        return np.concatenate([super()._probe(x), *values])


def _numbers(value: Any) -> Array:
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise CircuitError(
            f"measure must return a number or a dict of numbers, not {value!r:.60}."
        ) from None
