"""The smooth laws of all devices, as one function from inputs u to outputs y.

Devices of one kind form a family, which is evaluated in one call. Slopes come from a complex step,
`f'(u) = Im f(u + iε) / ε`, which is exact to rounding, so that each law is written only once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._types import Array, Indices, Mask
from mvi_cvx.circuits._engine.devices.graph import Port
from mvi_cvx.circuits._engine.linear import LinearMap

#: The conductance that stands for a junction in the linear part of the equations. It lies between
#: a junction's extremes, 1e-12 and 1e4 S, so that neither loses over half its digits beside it.
REFERENCE_CONDUCTANCE = 1e-4
#: The conductance at which a device starts to matter, and up to which a Newton step is harmless.
KNEE_CONDUCTANCE = 1e-5
# Enough for each stage of a step and each input of a transistor.
_MOST_COPIES = 12
# A guess may pass a knee by so many of its widths.
_REACH = 2.0
# Its square vanishes beside any value.
_COMPLEX_STEP = 1e-40
_STEP, _PER_STEP = np.array(1j * _COMPLEX_STEP), np.array(1 / _COMPLEX_STEP)


class Knees(NamedTuple):
    """Where laws start to conduct: once `sign * u[index]` passes `voltage`, e-fold in `width`."""

    input: Indices
    sign: Array
    voltage: Array
    width: Array

    def conducting(self, u: Array) -> Mask:
        return u.take(self.input, -1) * self.sign > self.voltage

    def steps_to_turn(self, before: Array, now: Array) -> float:
        """After how many more such moves a falling current reaches zero, or a rising voltage its
        knee. Either is then about a straight line."""
        voltage = now[self.input] * self.sign
        rise, below = voltage - before[self.input] * self.sign, self.voltage - voltage
        steps = np.where(below > 0, below / rise, 1 / np.expm1(-rise / self.width))
        return steps.min(where=steps > 0, initial=np.inf)


class Parameters:
    """Arrays by name, each with one entry for a device or an input.

    On the small arrays of a time step, NumPy spends most of its time on broadcasting and on
    converting types, so they are also kept in the shape and the type that steps ask for.
    """

    def __init__(self, dtype: type, **arrays: Array) -> None:
        self._dtype = dtype
        self.plain: Any = SimpleNamespace(**arrays)
        self._shaped: dict[tuple[int, ...], Any] = {}

    def shaped(self, shape: tuple[int, ...]) -> Any:
        """For operands with these leading axes."""
        if shape not in self._shaped:
            if math.prod(shape) > _MOST_COPIES:
                return self.plain
            arrays = vars(self.plain).items()
            self._shaped[shape] = SimpleNamespace(
                **{name: np.tile(each, (*shape, 1)).astype(self._dtype) for name, each in arrays}
            )
        return self._shaped[shape]


class Family(ABC):
    """Devices with one law. An array has the devices' first input or output, then their second."""

    #: Slopes of about the right size, by input and output.
    reference: Sequence[Sequence[float]]

    def __init__(self, models: Sequence[Any], inputs: int, outputs: int) -> None:
        self.count, self.inputs, self.outputs = len(models), inputs, outputs
        self.knees = Knees(np.empty(0, np.intp), np.empty(0), np.empty(0), np.empty(0))
        #: Where Newton's method starts if nothing is known.
        self.start = np.zeros(inputs * self.count)
        self._step = 1j * _COMPLEX_STEP * np.eye(inputs).repeat(self.count, axis=1)

    @abstractmethod
    def values(self, u: Array) -> Array:
        """The outputs, along the last axis. It must be analytic, piece by piece."""

    def limit(self, proposed: Array, previous: "Tangent") -> Array:
        """Where to linearise next. It is `proposed` itself if that is a safe place."""
        return proposed

    def tangent(self, u: Array) -> "Tangent":
        if self.inputs == 1:
            both: Any = self.values(u.astype(complex) + _STEP)
            return Tangent(u, both.real.copy(), both.imag.copy() * _PER_STEP)
        both = self.values(u[..., None, :] + self._step)
        return Tangent(
            u, both[..., 0, :].real, both.imag.reshape(*u.shape[:-1], -1) / _COMPLEX_STEP
        )


class Tangent(NamedTuple):
    """A point of the laws, and the entries of their Jacobian there."""

    u: Array
    y: Array
    slopes: Array


class Laws:
    """All families, end to end. Slope k is that of output `rows[k]` in input `columns[k]`."""

    def __init__(self, groups: dict[tuple[Any, ...], list[Port]]) -> None:
        self._families: list[Family] = []
        inputs, outputs, rows, columns, reference, knees = [], [], [], [], [], []  # type: ignore[var-annotated]
        bounds = [(0, 0, 0)]
        for (law, width, height), ports in groups.items():
            family = law([port.model for port in ports], width, height)
            self._families.append(family)
            knees.append(family.knees._replace(input=family.knees.input + len(inputs)))
            j, k, device = np.indices((width, height, len(ports))).reshape(3, -1)
            rows += (len(outputs) + k * len(ports) + device).tolist()
            columns += (len(inputs) + j * len(ports) + device).tolist()
            reference += np.array(family.reference)[j, k].tolist()
            inputs += [port.inputs[j] for j in range(width) for port in ports]
            outputs += [port.outputs[k] for k in range(height) for port in ports]
            bounds.append((len(inputs), len(outputs), len(rows)))
        self._slices = [tuple(map(slice, *pair)) for pair in pairwise(bounds)]
        self.inputs = np.array(inputs, np.intp).reshape(-1, 2)
        self.outputs = np.array(outputs, np.intp)
        self.rows, self.columns = np.array(rows, np.intp), np.array(columns, np.intp)
        self.reference = np.array(reference)
        self.start = np.concatenate([np.empty(0), *(family.start for family in self._families)])
        self.knees = Knees(*map(np.concatenate, zip(*knees, strict=True))) if knees else None
        # For each input, the knee on each side and how far a guess may pass it.
        self._upper, self._lower = np.zeros((2, 2, len(inputs)))
        self._upper[0], self._lower[0] = np.inf, -np.inf
        for index, sign, voltage, width in knees:
            for side, chosen in ((self._upper, sign > 0), (self._lower, sign < 0)):
                side[:, index[chosen]] = (sign * voltage)[chosen], _REACH * width[chosen]
        #: Whether each output has one input, its own.
        self.diagonal = len(rows) == len(inputs)
        entries = np.ones(len(rows)), (self.rows, np.arange(len(rows)))
        self._sum = LinearMap(sp.csr_array(entries, shape=(len(outputs), len(rows))))

    def __bool__(self) -> bool:
        return bool(self._families)

    def tangent(self, u: Array) -> Tangent:
        if len(self._families) == 1:
            return self._families[0].tangent(u)
        if not self._families:
            return Tangent(u, u, u)
        parts = [
            family.tangent(u[..., where[0]])[1:]
            for family, where in zip(self._families, self._slices, strict=True)
        ]
        return Tangent(u, *(np.concatenate(each, -1) for each in zip(*parts, strict=True)))

    def limit(self, proposed: Array, previous: Tangent) -> Array:
        if len(self._families) == 1:
            return self._families[0].limit(proposed, previous)
        limited = proposed
        for family, where in zip(self._families, self._slices, strict=True):
            own = proposed[..., where[0]]
            before = Tangent(*(part[..., at] for part, at in zip(previous, where, strict=True)))
            if (safe := family.limit(own, before)) is not own:
                limited = limited.copy()
                limited[..., where[0]] = safe
        return limited

    def ahead(self, guess: Array, known: Array) -> Array:
        """`guess`, but not far past any knee beyond where the inputs are `known` to have been."""
        if self.knees is None:
            return guess
        upper = np.maximum(known, self._upper[0]) + self._upper[1]
        lower = np.minimum(known, self._lower[0]) - self._lower[1]
        return np.maximum(np.minimum(guess, upper), lower)

    def change(self, slopes: Array, move: Array) -> Array:
        """How far the outputs move along `slopes` when the inputs do."""
        return slopes * move if self.diagonal else self._sum(slopes * move.take(self.columns, -1))

    def follow(
        self, tangent: Tangent, u: Array, relative: float, absolute: float | Array
    ) -> tuple[Tangent, Any]:
        """Newton's next tangent, once this one has led to `u`, and whether `u` obeys the laws.

        `u` has a row for each stage. With an axis of separate steps before that, each is judged.
        """
        safe = self.limit(u, tangent)
        new = self.tangent(safe)
        if safe is not u and u.ndim < 3:
            return new, False
        gap = np.abs(tangent.y + self.change(tangent.slopes, u - tangent.u) - new.y)
        holds = gap <= relative * np.abs(new.y) + absolute
        if u.ndim < 3:
            return new, np.count_nonzero(holds) == holds.size
        return new, holds.all((1, 2)) & (safe == u).all((1, 2))
