"""What a model must offer to be asked questions, and how it is kept safe from an interruption."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

import cvxpy as cp

from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.payoffs.fixing import replaced
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError, SensitivityError
from mvi_cvx._model import Model
from mvi_cvx._operator import Operator
from mvi_cvx._progress import Status
from mvi_cvx._result import Result
from mvi_cvx._runtime.quiet import quietly
from mvi_cvx._sweep import Sweepable
from mvi_cvx._types import Array

_Answer = TypeVar("_Answer")


class StatedProblem(Protocol):
    """A `Problem`, as seen from below it."""

    _declared: Declaration
    _layout: VariableLayout
    _T: Any
    _operator: Operator
    _reading: Any
    _auto: Any
    _last_solution: Array | None

    @property
    def _has_functions(self) -> bool: ...

    def _refreshed(self) -> tuple[Model, Model]: ...

    def _answered(self) -> Iterable[cp.Variable | cp.Constraint]: ...

    def _restorer(self, parameters: Sequence[cp.Parameter]) -> Callable[[], None]: ...


class Subject(Sweepable):
    """The hooks. Their defaults suit a `Problem`."""

    #: What messages call this kind of model.
    _noun = "problem"

    @abstractmethod
    def _stated(self) -> StatedProblem:
        """The Problem whose last solution is this model's, after a solve that has succeeded."""

    def _in_unknowns(self, part: Any) -> Any:
        """One of the user's variables or constraints in that Problem's terms.

        A constraint becomes the expression that is its multiplier, unless the Problem has it too.
        """
        return part

    def _start_at(self, x: Array) -> Any:
        """The `x0` of `solve` that stands for a flat point of that Problem."""
        return self._stated()._layout.unflatten(x)

    def _reported_size(self) -> int:
        """How many of that point's first entries tell one equilibrium from another."""
        return self._stated()._layout.size


def solved_quietly(model: Any, **options: Any) -> Result:
    """A solve that does not warn, and that passes Ctrl-C on."""
    with quietly():
        result: Result = model.solve(**options)
    if result.status is Status.STOPPED:
        raise KeyboardInterrupt
    return result


def solution_of(model: Subject) -> Array:
    """The flat solution of the solve that has just succeeded."""
    x = model._stated()._last_solution
    assert x is not None
    return x


def restated(model: Subject, expression: cp.Expression) -> cp.Expression:
    """The expression in the variables and dual variables of the model's Problem."""
    own = {id(each) for each in _leaves_of(model._stated()._answered())}
    others = [each for each in leaves([expression]).variables if id(each) not in own]
    if not others:
        return expression
    owners = {id(leaf): part for part in model._answered() for leaf in _leaves_of([part])}
    for variable in others:
        if id(variable) not in owners:
            raise ModelError(
                f"{describe(expression)} uses {variable.name()}, which is not a variable of this "
                f"{model._noun}."
            )
    return replaced(expression, {each.id: model._in_unknowns(owners[id(each)]) for each in others})


def _leaves_of(parts: Iterable[cp.Variable | cp.Constraint]) -> list[cp.Variable]:
    return [leaf for part in parts for leaf in getattr(part, "dual_variables", [part])]


class Checkpoint:
    """The values of some parameters, and all that the model's last solve has left behind."""

    def __init__(self, model: Subject, parameters: Sequence[cp.Parameter]) -> None:
        self._problem = problem = model._stated()
        self._restorers = [model._restorer(parameters)]
        if problem is not model:
            self._restorers.append(problem._restorer(()))

    def restore(self) -> None:
        for restore in self._restorers:
            restore()

    def unless_it_ends(self, action: Callable[[], _Answer]) -> _Answer:
        """Run `action`. After Ctrl-C or an exception, all is as it was at the checkpoint.

        This is no context manager, since Ctrl-C can come as one is entered or left. An action that
        restores values by itself does so inside this protection.
        """
        try:
            return action()
        except SensitivityError as error:
            # A refusal is an ordinary end: the model is solved, or is known not to be.
            raise SensitivityError(*error.args) from error.__cause__
        except BaseException:
            # It may have come in the middle of any update, so nothing derived is kept.
            self._problem._reading = None
            self.restore()
            raise
