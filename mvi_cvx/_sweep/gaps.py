"""Results for the scenarios that raised or were never reached."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mvi_cvx._check.report import Check
from mvi_cvx._progress import Status
from mvi_cvx._result import Result
from mvi_cvx._sweep.chunk import Failure


def fill_gaps(found: Sequence[Result | Failure | None]) -> list[Result]:
    """If no scenario has a result there is nothing to keep, and the cause is raised instead."""
    sample = next((each for each in found if isinstance(each, Result)), None)
    if sample is None:
        for each in found:
            if isinstance(each, Failure):
                raise each.error
        if found:
            raise KeyboardInterrupt
        return []
    return [each if isinstance(each, Result) else _gap(sample, each) for each in found]


def _gap(sample: Result, failure: Failure | None) -> Result:
    """A result of the sample's type and shapes, with no numbers in it."""
    values = {
        field.name: _unknown(getattr(sample, field.name))
        for field in fields(sample)
        if not field.name.startswith("_")
    }
    values |= {"iterations": 0, "history": (), "operator_calls": 0, "prox_calls": 0, "path": ()}
    values |= {"setup_time": 0.0, "solve_time": 0.0, "multipliers": (), "check": Check()}
    if failure is None:
        values |= {"status": Status.STOPPED, "message": "The sweep was interrupted before it."}
    else:
        values |= {"status": Status.NUMERICAL_ERROR, "message": failure.summary}
    return replace(sample, **values)


def _unknown(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_unknown, value))
    if isinstance(value, dict):
        return dict.fromkeys(value, np.nan)
    if isinstance(value, np.ndarray):
        return np.full(value.shape, np.nan)
    return np.nan if isinstance(value, float) else value
