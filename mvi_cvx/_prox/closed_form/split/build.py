"""From the pieces of a model to a `Splitting`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._layout import Layout
from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.coupled.form import FactorCache
from mvi_cvx._prox.closed_form.item import ReadItem
from mvi_cvx._prox.closed_form.split.separate import Placed, separate, sign_bounds
from mvi_cvx._prox.closed_form.split.slacks import Slacks
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._prox.cone_source import ConeSource
from mvi_cvx._types import Array, Indices, Matrix


def assemble(
    items: Sequence[ReadItem],
    rest: Sequence[ReadItem],
    model: ConeSource | None,
    embedding: Matrix,
    slacks: Slacks,
    *,
    layout: Layout,
    size: int,
    slots: int,
    factors: FactorCache,
    auxiliary: Callable[[Array], dict[int, Array]],
) -> Splitting | None:
    """The splitting of `items`, which were read as pieces, and `rest`, which `model` compiles.

    `layout` holds the `size` entries of x and then the auxiliary variables, whose values
    `auxiliary` picks out. The constraints have `slots` multipliers. None if C is plainly empty.
    """
    placed = [
        Placed(piece, number, item.position)
        for number, item in enumerate(items)
        for piece in item.pieces
        # The compiled cones hold the attributes too, and one eigendecomposition is enough.
        if not (model and item.role == "matrix" and isinstance(piece, pieces.MatrixInequality))
    ]
    if any(isinstance(p.piece, pieces.Impossible) for p in placed):
        return None
    first, P = slacks.size, None
    if model is not None:
        positions = np.array([*(i.position for i in rest if i.role == "constraint"), -1])
        own = positions[np.maximum(model.owners(), -1)]
        placed += _compiled_pieces(model.data, embedding, slacks, own)
        P = (embedding.T @ model.data.program.P @ embedding).tocsr()
    cone_columns, width = slice(first, slacks.size), slacks.width
    formula, placed = separate(placed, slacks, factors)
    factors.forget_unused()
    if formula.profile.empty.any() or any(form.is_empty() for form in formula.forms):
        return None
    A, b, owners = slacks.joined()
    blocks, families = _labels(layout, slacks, placed)
    if model is not None:
        blocks[cone_columns] = first + model.data.cones.leader
        families[cone_columns] = _cone_families(model.data) + families.max() + 1
    constraints = [item for item in items if item.role == "constraint"]

    def multipliers(v: Array, step: Array, y: Array) -> dict[int, Any]:
        flat = formula.multipliers(v, step, slots)
        compiled = y[cone_columns.start - width : cone_columns.stop - width]
        found = {} if model is None else model.multipliers(compiled)
        return found | {item.constraint_id: item.dual_value(flat) for item in constraints}

    return Splitting(
        size,
        A,
        b,
        formula,
        None if model is None else model.data.cones,
        cone_columns,
        P if P is not None and P.nnz else None,
        np.unique(blocks[width:], return_inverse=True)[1],
        owners,
        np.unique(families, return_inverse=True)[1],
        multipliers,
        auxiliary,
    )


def embedding_of(data: ProblemData) -> Matrix:
    """The compiled unknowns from z. One that is two entries of a symmetric matrix is their mean."""
    means = sp.diags_array(1 / np.maximum(data.copies, 1)) @ data.selection.T
    added = sp.eye_array(data.width, format="csc")[:, np.flatnonzero(data.copies == 0)]
    return sp.hstack([means, added], format="csr")


def _compiled_pieces(
    data: ProblemData, embedding: Matrix, slacks: Slacks, owners: Indices
) -> list[Placed]:
    """The linear term and the equalities. The cones' own projection deals with the other rows."""
    program = data.program
    A = (program.A @ embedding).tocoo()
    fixed = slacks.add(A.row, A.col, A.data, program.b, owners)[: program.sizes.zero]
    slope = embedding.T @ program.c
    linear = pieces.Polynomial(np.arange(slope.size), np.zeros(slope.size), slope)
    bounds = sign_bounds(fixed, np.full(fixed.size, pieces.NO_SLOT), equality=True)
    return [Placed(piece, -1, -1) for piece in (linear, *bounds) if piece.columns.size]


def _labels(layout: Layout, slacks: Slacks, placed: list[Placed]) -> tuple[Indices, Indices]:
    """For each entry of u, the first entry of its cone or norm, and its family.

    A family is a variable, a matrix, or the slacks of all the other pieces of one kind.
    """
    blocks, families = np.arange(slacks.size), np.full(slacks.size, layout.size)
    for where in layout.slices:
        families[where] = where.start
    first_of_kind: dict[type, int] = {}
    for piece, owner in ((p.piece, p.owner) for p in placed):
        columns = piece.columns
        if not columns.size or (first := int(columns.min())) < slacks.width:
            continue
        if isinstance(piece, pieces.Spectral):
            blocks[columns] = families[columns] = first
            continue
        families[columns] = first_of_kind.setdefault(type(piece), first)
        if owner < 0:
            blocks[columns] = first
        elif isinstance(piece, pieces.Groups):
            blocks[columns] = columns[:, :1]
    return blocks, families


def _cone_families(data: ProblemData) -> Indices:
    """Each semidefinite cone is a family, and so are all the cones of each other kind."""
    sizes = data.program.sizes
    counts = [
        sizes.zero + sizes.nonneg,
        sum(sizes.second_order),
        *(order * (order + 1) // 2 for order in sizes.semidefinite),
    ]
    return np.arange(len(counts) + 1).repeat([*counts, data.cones.size - sum(counts)])
