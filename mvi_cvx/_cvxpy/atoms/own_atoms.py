"""An atom of the user's own, in T: its value from `numeric`, and its Jacobian from `_grad`.

`_grad` gives, for each argument, the transposed Jacobian between column-major vectors, or None
where there is no derivative.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atom_data import dense
from mvi_cvx._cvxpy.atoms.groups import positions
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Matrix


def called(atom: Any, lower: Any) -> Node:
    nodes = [lower(arg) for arg in atom.args]
    ends = np.cumsum([node.size for node in nodes])[:-1]

    def arguments(entries: Array) -> list[Array]:
        parts = np.split(entries.copy(), ends)
        return [part.reshape(arg.shape) for part, arg in zip(parts, atom.args, strict=True)]

    def value(entries: Array) -> Array:
        result = np.asarray(dense(atom.numeric(arguments(entries))))
        if result.size != atom.size or np.iscomplexobj(result):
            raise ModelError(
                f"{type(atom).__name__}.numeric must give real numbers of shape {atom.shape}, "
                f"but gave {result.dtype} of shape {result.shape}."
            )
        return result

    def jacobian(entries: Array) -> Matrix:
        given = atom._grad(arguments(entries))
        if not isinstance(given, list | tuple):
            raise ModelError(f"{type(atom).__name__}._grad must give a list of matrices.")
        blocks = [
            _row_major(atom, place, given[place] if place < len(given) else None)
            if node.inputs
            else sp.csr_array((atom.size, node.size))
            for place, node in enumerate(nodes)
        ]
        return sp.hstack(blocks, format="csr")

    return graph.opaque(value, graph.join(nodes), atom.size, jacobian=jacobian)


def _row_major(atom: Any, place: int, gradient: Any) -> Matrix:
    """The Jacobian in one argument, between row-major vectors. NaN stands in for None."""
    argument = atom.args[place]
    shape = (argument.size, atom.size)
    if gradient is None:
        rows = np.arange(atom.size)
        return sp.csr_array((np.full(atom.size, np.nan), (rows, rows % argument.size)), shape[::-1])
    if np.shape(gradient) != shape and (
        1 not in shape or np.prod(np.shape(gradient)) != max(shape)
    ):
        raise ModelError(
            f"{type(atom).__name__}._grad must give a matrix of shape {shape} for argument "
            f"{place}, but gave one of shape {np.shape(gradient)}."
        )
    entries = sp.coo_array(
        gradient.reshape(shape) if sp.issparse(gradient) else np.reshape(gradient, shape)
    )
    rows = positions(atom).ravel(order="F")[entries.col]
    columns = positions(argument).ravel(order="F")[entries.row]
    return sp.csr_array((entries.data, (rows, columns)), shape[::-1], dtype=float)
