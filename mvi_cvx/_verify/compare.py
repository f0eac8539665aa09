"""Comparing a candidate with the conic path, one input at a time."""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from math import inf
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.build import build_prox
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.parameters import require_values
from mvi_cvx._cvxpy.structure import is_symmetric
from mvi_cvx._errors import ModelError, ProxError
from mvi_cvx._types import Array, PointLike
from mvi_cvx._verify.report import ProxReport
from mvi_cvx._verify.search import Search, magnitudes

# Rounding in the model's own numbers is no error, however small the point is.
_SHARE_OF_LARGEST, _SHARE_OF_TYPICAL = 1e-6, 1e-4


def verify_prox(
    candidate: Callable[..., PointLike],
    x: cp.Variable | Sequence[cp.Variable],
    g: cp.Expression | float | None = None,
    constraints: Iterable[cp.Constraint | bool] = (),
    *,
    tol: float = 1e-7,
    trials: int = 400,
    seed: int = 0,
) -> ProxReport:
    """Test `candidate(v, step)` against the prox of g over C, computed on the conic path.

    x, g, constraints: the model, as for `Prox`.
    tol: the report is ok if no entry is ever off by more than this times the size of the point.
    trials: about how many inputs to try. They cover many scales and steps, the kinks of g and the
        boundary of C.
    seed: the same seed gives the same inputs.

    >>> import cvxpy as cp, numpy as np, mvi_cvx as mvi
    >>> x = cp.Variable(3)
    >>> def shrink(v, step):
    ...     return v - np.clip(v, -step, step)
    >>> mvi.verify_prox(shrink, x, cp.norm1(x), trials=20).ok
    True
    """
    if not callable(candidate):
        raise TypeError(f"candidate must be a function of (v, step), not {candidate!r:.80}.")
    if not 0 < tol < inf:
        raise ValueError(f"tol must be positive and finite, not {tol!r}.")
    if not isinstance(trials, Integral) or trials < 1:
        raise ValueError(f"trials must be a positive integer, not {trials!r}.")
    model = Declaration(x, g, constraints)
    require_values(model.parameters)
    data = magnitudes([*model.parts, *model.layout.variables])
    floor = max(_SHARE_OF_LARGEST * data[-1], _SHARE_OF_TYPICAL * data[(data.size - 1) // 2])
    judge = _Comparer(candidate, model, floor)
    try:
        Search(model.layout.size, data, seed, judge.compare, judge.answer).run(trials)
    except _Malformed as fault:
        return judge.report(ok=False, message=str(fault))
    if judge.skipped > judge.trials and judge.error <= tol:
        raise ProxError(
            f"The conic path failed on {judge.skipped} inputs and answered only {judge.trials}, "
            "too few for a verdict."
        )
    ok = judge.error <= tol
    message = (
        f"The largest relative error on {judge.trials} inputs is {judge.error:.1e}, "
        f"{'within' if ok else 'above'} the tolerance of {tol:g}."
    )
    if judge.skipped:
        message += f" The conic path failed on {judge.skipped} more, which were left out."
    return judge.report(ok, message)


class _Malformed(Exception):
    """The candidate did something that no prox does; there is no need to look further."""


class _Comparer:
    """Keeps the worst input so far."""

    def __init__(
        self, candidate: Callable[..., PointLike], model: Declaration, floor: float
    ) -> None:
        self._candidate, self._layout, self._floor = candidate, model.layout, floor
        self._reference = build_prox(model.layout, model.g, model.constraints, closed_form=False)
        self._mirror = np.arange(model.layout.size)
        for variable, where in zip(model.layout.variables, model.layout.slices, strict=True):
            if is_symmetric(variable):
                self._mirror[where] = self._mirror[where].reshape(variable.shape).mT.flatten()
        self._worst: tuple[Array, float, Any, Array | None]
        self.error, self.trials, self.skipped = -inf, 0, 0

    def compare(self, v: Array, step: float) -> Array | None:
        v = self._symmetric(v)
        expected = self._expected(v, step)
        if expected is None:
            self.skipped += 1
            return None
        self.trials += 1
        got = self.answer(v, step)
        size = max(np.abs(v).max(), np.abs(expected).max(), self._floor)
        error = float(np.abs(got - expected).max() / size)
        if error > self.error:
            self.error, self._worst = error, (v, step, self._layout.unflatten(got), expected)
        return expected

    def answer(self, v: Array, step: float) -> Array:
        v = self._symmetric(v)
        given = self._layout.unflatten(v)
        try:
            with np.errstate(all="ignore"):
                returned = self._candidate(given, step)
        except Exception as error:
            error.add_note(f"The candidate was given v = {self._layout.unflatten(v)}, {step = }.")
            raise
        try:
            got = self._layout.flatten(returned, "The candidate's answer")
            if not np.array_equal(self._layout.flatten(given, "Its input"), v):
                raise ModelError("The candidate changes its input; it must work on a copy.")
            if not np.isfinite(got).all():
                raise ModelError("The candidate's answer holds NaN or inf.")
        except ModelError as fault:
            self.error, self._worst = inf, (v, step, deepcopy(returned), self._expected(v, step))
            raise _Malformed(str(fault)) from None
        return got

    def report(self, ok: bool, message: str) -> ProxReport:
        v, step, got, expected = self._worst
        return ProxReport(
            ok=ok,
            max_error=self.error,
            message=message,
            worst_input=self._layout.unflatten(v),
            worst_step=step,
            got=got,
            expected=None if expected is None else self._layout.unflatten(expected),
            trials=self.trials,
            skipped=self.skipped,
        )

    def _symmetric(self, v: Array) -> Array:
        return (v + v[self._mirror]) / 2

    def _expected(self, v: Array, step: float) -> Array | None:
        try:
            return self._reference(v, step)
        except ProxError:
            return None
