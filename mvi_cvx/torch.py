"""An equilibrium as a layer of a PyTorch model. It needs the extra `mvi-cvx[torch]`.

The forward pass solves, and the backward pass is one transposed solve with the KKT system.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.parametric.vector import ParameterVector
from mvi_cvx._errors import ModelError, SensitivityError
from mvi_cvx._questions.derivatives import Differentiation
from mvi_cvx._questions.questionable import Questionable, Wanted, listed_parameters
from mvi_cvx._questions.subject import Checkpoint, solution_of, solved_quietly
from mvi_cvx._sweep.scenarios import restorer
from mvi_cvx._types import Array

try:
    import torch
except ImportError as error:
    raise ImportError("mvi_cvx.torch needs PyTorch, which the extra torch installs.") from error

__all__ = ["EquilibriumLayer"]

_Answer = TypeVar("_Answer")


class EquilibriumLayer(torch.nn.Module):
    """A differentiable map from some parameters of a model to its equilibrium.

    model: a `Problem`, a `Game` or a `Market`.
    parameters: those for which a call takes a tensor, in that order.
    variables: what a call returns: variables, other expressions, or constraints for their
        multipliers.

    The model's parameters and variables are left as they were.
    """

    def __init__(
        self, model: Questionable, parameters: Sequence[cp.Parameter], variables: Wanted
    ) -> None:
        super().__init__()
        if not isinstance(model, Questionable):
            raise ModelError(f"model must be a Problem, a Game or a Market, not {model!r:.80}.")
        # `parameters` and `_parameters` are PyTorch's own names.
        self._model, self._inputs = model, listed_parameters(parameters, "parameters")
        self._outputs = model._wanted(variables)[0]
        model._require_used(self._inputs, self._outputs)

    def forward(
        self, *values: torch.Tensor, solver_args: Mapping[str, Any] | None = None
    ) -> tuple[torch.Tensor, ...]:
        """A tensor for each of `variables`, given the `values` of the parameters.

        A tensor with one more leading axis than its parameter is a batch, and the others are
        shared by its members. The solve is in float64, and the results have the inputs' type.
        solver_args: options for the model's `solve`.

        Raises `SensitivityError` where there is no equilibrium.
        """
        if len(values) != len(self._inputs):
            raise ModelError(f"The layer takes {len(self._inputs)} tensors, not {len(values)}.")
        sizes: set[int] = set()
        for parameter, value in zip(self._inputs, values, strict=True):
            if not isinstance(value, torch.Tensor) or value.is_complex():
                raise ModelError(f"{parameter.name()} needs a real tensor, not {value!r:.80}.")
            if parameter.shape not in (tuple(value.shape), tuple(value.shape[1:])):
                raise ModelError(
                    f"{parameter.name()} has shape {parameter.shape}, but its tensor has "
                    f"{tuple(value.shape)}. Only a first axis for a batch may be added."
                )
            sizes.update(value.shape[: value.ndim - parameter.ndim])
        if len(sizes) > 1:
            raise ModelError(f"The batches differ in size: {sorted(sizes)}.")
        batch = tuple(sizes)
        dtype = reduce(torch.promote_types, (value.dtype for value in values))
        dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
        # Broadcasting and casting are left to PyTorch, which knows their derivatives.
        pairs = zip(self._inputs, values, strict=True)
        stacked = [
            v.to("cpu", torch.float64).expand((*(batch or (1,)), *p.shape)) for p, v in pairs
        ]
        flat = _Equilibria.apply(self, dict(solver_args or {}), *stacked)
        parts = flat.to(values[0].device, dtype).split([each.size for each in self._outputs], dim=1)
        return tuple(
            part.reshape((*batch, *each.shape))
            for part, each in zip(parts, self._outputs, strict=True)
        )

    def _leaving_the_model(self, action: Callable[[], _Answer]) -> _Answer:
        checkpoint = Checkpoint(self._model, [*self._inputs, *self._model.parameters()])

        def run() -> _Answer:
            try:
                with np.errstate(all="ignore"):
                    return action()
            finally:
                checkpoint.restore()

        return checkpoint.unless_it_ends(run)


def _free_values(vector: ParameterVector, arrays: Sequence[Array], where: str) -> Array:
    """p. A symmetric parameter takes the symmetric part, and structural zeros are not read."""
    parts = []
    for places, array in zip(vector.places, arrays, strict=True):
        held = places >= 0
        parts.append(np.bincount(places[held], array.ravel()[held]) / np.bincount(places[held]))
    p, (lower, upper) = np.concatenate(parts), vector.bounds()
    if (is_outside := ~((lower <= p) & (p <= upper))).any():
        entry = int(is_outside.argmax())
        raise ModelError(f"{vector.name(entry)} is {p[entry]:g}{where}, which it may not be.")
    return p


class _Equilibria(torch.autograd.Function):
    """From a batch of each parameter to the outputs of each member, end to end."""

    @staticmethod
    def forward(ctx: Any, layer: EquilibriumLayer, options: Any, *stacked: torch.Tensor) -> Any:
        model, vector = layer._model, ParameterVector(layer._inputs)
        members = list(zip(*(each.detach().numpy() for each in stacked), strict=True))
        outputs = np.empty((len(members), sum(each.size for each in layer._outputs)))
        ctx.layer, ctx.vector, ctx.solutions = layer, vector, []
        # Another forward pass, or the user, may change the other parameters before the backward.
        ctx.restore_others = restorer(model.parameters())

        def solve() -> None:
            for index, arrays in enumerate(members):
                where = f" in member {index} of the batch" * (len(members) > 1)
                vector.assign(p := _free_values(vector, [np.asarray(a) for a in arrays], where))
                if not (result := solved_quietly(model, **options)).solved:
                    raise SensitivityError(
                        f"No equilibrium was found{where} ({result.status}: {result.message})"
                    )
                task = Differentiation(model, layer._outputs, layer._inputs)
                ctx.solutions.append((p, point := task.point_at(solution_of(model))))
                outputs[index] = task.values(point)

        layer._leaving_the_model(solve)
        return torch.from_numpy(outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: torch.Tensor) -> Any:
        layer, vector = ctx.layer, ctx.vector
        slopes = np.zeros((len(weights), vector.size))

        def differentiate() -> None:
            ctx.restore_others()
            for row, own, (p, point) in zip(slopes, weights.numpy(), ctx.solutions, strict=True):
                vector.assign(p)
                task = Differentiation(layer._model, layer._outputs, layer._inputs)
                row[:] = task.jacobian(point, one_sided=True, weights=own)[0]

        layer._leaving_the_model(differentiate)
        return None, None, *map(torch.from_numpy, vector.by_entry(slopes))
