"""`Circuit.sensitivity`: `_engine/sensitivity.py`, for each entry of a CVXPY parameter."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.values import store_value
from mvi_cvx._errors import ModelError
from mvi_cvx._runtime.undo import run_then_undo
from mvi_cvx._sweep.scenarios import restorer
from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.sensitivity import differentiate, step_for
from mvi_cvx.circuits._errors import CircuitError, listing
from mvi_cvx.circuits._parameters import expressions_in


def sensitivity(
    circuit: Any, parameter: cp.Parameter, of: str | Sequence[str] | None, guess: dict[str, float]
) -> Any:
    if not isinstance(parameter, cp.Parameter) or isinstance(parameter, cp.CallbackParam):
        raise ModelError(f"sensitivity takes a cvxpy.Parameter, not {parameter!r:.80}.")
    if not any(p is parameter or isinstance(p, cp.CallbackParam) for p in circuit.parameters()):
        raise ModelError(f"The parameter {parameter.name()} is not in this circuit.")
    known = {name: k for k, name in enumerate(circuit._network().columns)}
    names = [*known] if of is None else [of] if isinstance(of, str) else list(of)
    for name in names:
        if str(name).strip().lower() not in known:
            raise CircuitError(f"there is no trace {name!r}. There are {listing(known)}.")
    columns = np.array([known[name.strip().lower()] for name in names], np.intp)
    expressions = list(expressions_in([circuit._arguments(), circuit._elements]))
    value = np.array(parameter.value, dtype=float)

    def numbers() -> Array:
        return np.concatenate([np.empty(0), *(np.ravel(each.value) for each in expressions)])

    def moved(read: Callable[[], Any], index: tuple[int, ...], change: float) -> Any:
        entries = value.copy()
        entries[index] += change
        store_value(parameter, entries)
        return read()

    slopes = np.empty((len(names), *parameter.shape))

    def fill() -> None:
        for index in np.ndindex(parameter.shape):
            step = step_for(partial(moved, numbers, index), value.item(*index))
            network_at = partial(moved, circuit._network, index)
            slopes[:, *index] = differentiate(network_at, step, guess, columns) + 0.0

    with np.errstate(all="ignore"):
        run_then_undo(fill, restorer([parameter]))
    rows = list(slopes) if parameter.shape else slopes.tolist()
    if of is None:
        return dict(zip(names, rows, strict=True))
    return rows[0] if isinstance(of, str) else slopes
