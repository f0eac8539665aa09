"""Errors and warnings."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mvi_cvx._types import Array


class ModelError(ValueError):
    """The model cannot be right. The message names the part at fault.

    >>> import cvxpy as cp
    >>> import mvi_cvx as mvi
    >>> x = cp.Variable()
    >>> mvi.Problem(x, x, g=cp.sqrt(x))
    Traceback (most recent call last):
    mvi_cvx._errors.ModelError: g is not convex ...
    """


class EmptySetError(ModelError):
    """No point satisfies the constraints. `solve` reports this as the status "infeasible"."""


class UnsupportedError(ModelError):
    """Our cone compiler cannot take a part of the model, which the message names. CVXPY may."""


class TooLargeError(ModelError, MemoryError):
    """A stage would need more memory than is free."""


class ProxError(RuntimeError):
    """A prox subproblem could not be solved accurately, even after retries.

    `solve` reports it as the status "numerical_error"; only a call of a `Prox` raises it.

    >>> import cvxpy as cp
    >>> import mvi_cvx as mvi
    >>> prox = mvi.Prox(x := cp.Variable(2), cp.tv(x))
    >>> try:
    ...     print(prox([0.0, 4.0]).round(6))
    ... except mvi.ProxError as error:
    ...     print("Rescale the data:", error)
    [1. 3.]
    """


class SensitivityError(ValueError):
    """The solution has no derivative: it is missing, not unique, or on a kink.

    >>> import cvxpy as cp
    >>> import mvi_cvx as mvi
    >>> x, p = cp.Variable(nonneg=True), cp.Parameter(value=0.0)
    >>> mvi.Problem(x, x - p).sensitivity(p)  # x = max(p, 0)
    Traceback (most recent call last):
    mvi_cvx._errors.SensitivityError: ...
    """


class UndefinedError(ArithmeticError):
    """T has no finite value at a point.

    A method's oracle raises it, so that the method can try a shorter step.

    >>> import mvi_cvx as mvi
    >>> def probe(oracle, x):
    ...     try:
    ...         oracle.T(0 * x)
    ...     except mvi.methods.UndefinedError:
    ...         print("There is no price at zero output.")
    ...     yield from mvi.methods.PCM().iterate(oracle, x)
    >>> result = mvi.problems.cournot().problem.solve(probe)
    There is no price at zero output.
    """


class RayError(Exception):
    """A stage has found a ray of descent, so there is no solution."""

    def __init__(self, ray: "Array") -> None:
        self.ray = ray


class ConvergenceWarning(UserWarning):
    """A solve ended without a checked answer.

    Make it an error to be sure that no failure passes unnoticed.

    >>> import warnings
    >>> import cvxpy as cp
    >>> import mvi_cvx as mvi
    >>> x = cp.Variable()
    >>> with warnings.catch_warnings(action="error", category=mvi.ConvergenceWarning):
    ...     mvi.Problem(x, x, constraints=[x >= 1, x <= 0]).solve()
    Traceback (most recent call last):
    mvi_cvx._errors.ConvergenceWarning: infeasible: ...
    """
