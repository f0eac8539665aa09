"""From the declaration to a `Splitting`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.model import ConicModel
from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._cvxpy.reading.items import Item, itemise, total
from mvi_cvx._cvxpy.reading.slacks import SlackReader
from mvi_cvx._kkt.snapshot import Snapshot
from mvi_cvx._layout import Layout
from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.coupled.form import FactorCache
from mvi_cvx._prox.closed_form.split.separate import Inseparable, Placed, separate, sign_bounds
from mvi_cvx._prox.closed_form.split.slacks import Slacks
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._types import Array, Indices, Matrix


class SplittingBuilder:
    """Does nothing until it is asked for the splitting."""

    def __init__(self, layout: Layout, g: Any, constraints: Sequence[Any]) -> None:
        self._own, self._g, self._constraints = layout, g, constraints
        self._items: list[Item] | None = None
        self._splitting: Splitting | None = None
        self._compiled: tuple[list[Item], ConicModel] | None = None
        self._factors = FactorCache()

    def splitting(self) -> Splitting | None:
        """At the parameters' current values. None where C is plainly empty."""
        if self._items is None:
            parts = [*self._constraints, *([] if self._g is None else [self._g])]
            self._layout = Layout([*self._own.variables, *self._own.others_in(parts)])
            self._parameters = ParameterWatch([*parts, *self._layout.variables])
            self._items, self._slots = itemise(self._layout, self._g, self._constraints)
        if self._parameters.changed() or self._splitting is None:
            previous, self._splitting = self._splitting, None
            # Infinite bounds are ordinary data; the readers refuse any NaN that comes of them.
            with np.errstate(all="ignore"):
                self._splitting = new = self._build(self._items)
            if new and previous and new.A.shape == previous.A.shape:
                new.warm_start = previous.warm_start
        return self._splitting

    def _build(self, items: list[Item]) -> Splitting | None:
        rest: list[Item] = []
        while True:
            embedding = _embedding(self._model_of(rest).snapshot) if rest else None
            slacks = Slacks(self._layout.size if embedding is None else embedding.shape[1])
            left = set(rest)
            closed = [item for item in items if item not in left]
            reader = SlackReader(self._layout, slacks)
            for item in closed:
                reader.read(item)
            failed = [item for item in closed if item.obstacle]
            if any(item.role not in ("term", "constraint") for item in failed):
                return None
            if not failed:
                try:
                    return self._assemble(closed, rest, slacks, embedding)
                except Inseparable as error:
                    failed = [closed[k] for k in sorted(error.items) if k >= 0]
                    failed = [item for item in failed if item.role in ("term", "constraint")]
            if not failed:
                return None
            rest = [*rest, *failed]

    def _model_of(self, rest: list[Item]) -> ConicModel:
        """Kept from build to build, so that it compiles once."""
        if self._compiled is None or self._compiled[0] != rest:
            g = total([item.source for item in rest if item.role == "term"])
            constraints = tuple(item.source for item in rest if item.role == "constraint")
            self._compiled = rest, ConicModel(self._layout, g, constraints)
        self._compiled[1].refresh()
        return self._compiled[1]

    def _assemble(
        self, items: list[Item], rest: list[Item], slacks: Slacks, embedding: Matrix
    ) -> Splitting | None:
        """`items` have been read, and `rest` is compiled."""
        model = self._model_of(rest) if rest else None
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
            placed += _compiled_pieces(model.snapshot, embedding, slacks, own)
            P = (embedding.T @ model.snapshot.program.P @ embedding).tocsr()
        cone_columns, width = slice(first, slacks.size), slacks.width
        formula, placed = separate(placed, slacks, self._factors)
        self._factors.forget_unused()
        if formula.profile.empty.any() or any(form.is_empty() for form in formula.forms):
            return None
        A, b, owners = slacks.joined()
        blocks, families = _labels(self._layout, slacks, placed)
        if model is not None:
            blocks[cone_columns] = first + model.snapshot.cones.leader
            families[cone_columns] = _cone_families(model.snapshot) + families.max() + 1
        constraints = [item for item in items if item.role == "constraint"]

        def multipliers(v: Array, step: Array, y: Array) -> dict[int, Any]:
            flat = formula.multipliers(v, step, self._slots)
            compiled = y[cone_columns.start - width : cone_columns.stop - width]
            found = {} if model is None else model.multipliers(compiled)
            return found | {item.source.id: item.dual_value(flat) for item in constraints}

        return Splitting(
            self._own.size,
            A,
            b,
            formula,
            None if model is None else model.snapshot.cones,
            cone_columns,
            P if P is not None and P.nnz else None,
            np.unique(blocks[width:], return_inverse=True)[1],
            owners,
            np.unique(families, return_inverse=True)[1],
            multipliers,
            self._auxiliary,
        )

    def _auxiliary(self, z: Array) -> dict[int, Array]:
        pairs = list(zip(self._layout.variables, self._layout.split(z), strict=True))
        return {variable.id: value for variable, value in pairs[len(self._own.variables) :]}


def _embedding(snapshot: Snapshot) -> Matrix:
    """The compiled unknowns from z. One that is two entries of a symmetric matrix is their mean."""
    means = sp.diags_array(1 / np.maximum(snapshot.copies, 1)) @ snapshot.selection.T
    added = sp.eye_array(snapshot.width, format="csc")[:, np.flatnonzero(snapshot.copies == 0)]
    return sp.hstack([means, added], format="csr")


def _compiled_pieces(
    snapshot: Snapshot, embedding: Matrix, slacks: Slacks, owners: Indices
) -> list[Placed]:
    """The linear term and the equalities. The cones' own projection deals with the other rows."""
    program = snapshot.program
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


def _cone_families(snapshot: Snapshot) -> Indices:
    """Each semidefinite cone is a family, and so are all the cones of each other kind."""
    sizes = snapshot.program.sizes
    counts = [
        sizes.zero + sizes.nonneg,
        sum(sizes.second_order),
        *(order * (order + 1) // 2 for order in sizes.semidefinite),
    ]
    return np.arange(len(counts) + 1).repeat([*counts, snapshot.cones.size - sum(counts)])
