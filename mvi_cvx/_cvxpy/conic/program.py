"""A model's cone program at the parameters' current values, and the way back to its terms."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.conic.affine import AffineGraph, with_unit_rows
from mvi_cvx._cvxpy.conic.form import SHARED, Form, G
from mvi_cvx._cvxpy.conic.lowering import ConicLowering, ObjectiveLowering
from mvi_cvx._cvxpy.conic.objective import Objective
from mvi_cvx._cvxpy.conic.variables import declare
from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._cvxpy.walk import children, walk
from mvi_cvx._kkt.program import ConeProgram, ConeSizes
from mvi_cvx._types import Array, Indices, Matrix

# A squared row of more entries than this gets an unknown: that is sparser than its square.
_SHORT_ROW = 4
# Mirror entries of a matrix that differ by this share of its largest are equal but for rounding.
_ASYMMETRY = 1e-12


class CompiledModel:
    """The variables take the first columns. Rows that define added unknowns come first of all."""

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
    ) -> None:
        self._variables, self._g, self._constraints = variables, g, constraints
        self._build()

    def _build(self) -> None:
        form = Form()
        lower, columns = ConicLowering({}, form), []
        for variable in self._variables:
            lower.variables[variable.id], own = declare(variable, form, lower)
            columns.append(own)
        #: The column of z for each entry of the variables, or -1 for a structural zero.
        self.columns: Indices = np.concatenate(columns)
        duals = []
        for form.owner, constraint in enumerate(self._constraints):
            duals.append(lower.constrain(constraint))
        form.owner = G
        cost = None if self._g is None else ObjectiveLowering(lower)(self._g)
        self._form, self._duals, self._objective = form, duals, Objective(cost, form)
        self._blocks, self._height = list(chain(*form.blocks.values())), 0
        for block in self._blocks:
            block.start, self._height = self._height, self._height + block.node.size
        outputs = [block.node for block in self._blocks]
        outputs += [square.base for square in form.squares]
        self._graph = AffineGraph([*outputs, *(m for _, m in form.symmetries)], form.width)
        self._built_in = ParameterWatch(form.built_in)
        self._built_in.changed()
        self._A: Matrix = None

    def program(self) -> ConeProgram:
        """The data at the parameters' current values. An unchanged matrix keeps its identity."""
        if self._built_in.changed():
            self._build()
        with np.errstate(all="ignore"):
            if self._graph.refresh() or self._A is None:
                self._A = None
                self._read_matrix()
            b, offsets, _ = self._split(self._graph.offset)
            b = np.concatenate([np.zeros(self._added), b])
            for rows, matrix in self._symmetry_rows():
                noise = _ASYMMETRY * np.abs(self._graph.offset[matrix]).max()
                b[self._added :][rows][np.abs(b[self._added :][rows]) <= noise] = 0.0
            # A long row's unknown includes its offset, so that no large terms cancel in g.
            b[self._added - self._long.size : self._added] = offsets[self._long]
            offsets = offsets.copy()
            offsets[self._long] = 0.0
            P, c, self.constant = self._objective.at(self._bases, offsets)
        return ConeProgram(P, c, self._A, b, self._sizes())

    def multipliers(self, y: Array) -> dict[int, Any]:
        """Each constraint's `.dual_value`, by id, from the multipliers of the program's rows."""
        found = {}
        for constraint, duals in zip(self._constraints, self._duals, strict=True):
            if values := [dual.of(y[self._added :]) for dual in duals]:
                found[constraint.id] = values[0] if len(values) == 1 else values
        return found

    def rows_of(self, indices: Sequence[int]) -> Indices:
        """The rows of some equalities or inequalities, end to end."""
        duals = (self._duals[index][0] for index in indices)
        rows = [np.empty(0, np.intp), *(dual.block.start + dual.rows.ravel() for dual in duals)]
        return self._added + np.concatenate(rows)

    def owners(self) -> Indices:
        """For each row, the index of its constraint, or G, ATTRIBUTES or SHARED."""
        roots = [*self._constraints, *([] if self._g is None else [self._g])]
        holder = {id(root): index for index, root in enumerate(roots)}
        for part in reversed(walk(roots)):
            for child in children(part):
                if holder.setdefault(id(child), holder[id(part)]) != holder[id(part)]:
                    holder[id(child)] = SHARED
        owners = [SHARED, G]
        owners += [SHARED if holder.get(id(b.atom)) == SHARED else b.owner for b in self._blocks]
        counts = [self._added - self._long.size, self._long.size]
        return np.repeat(owners, counts + [block.node.size for block in self._blocks])

    def _split(self, outputs: Any) -> tuple[Any, Any, Any]:
        """The graph's outputs: the cones' rows, the squares' bases, the symmetric matrices."""
        end = self._height + sum(square.base.size for square in self._form.squares)
        return outputs[: self._height], outputs[self._height : end], outputs[end:]

    def _symmetry_rows(self) -> list[tuple[slice, slice]]:
        """Among the graph's outputs: the rows that equate two triangles, and their matrix."""
        end, found = self._graph.offset.size - sum(m.size for _, m in self._form.symmetries), []
        for block, matrix in self._form.symmetries:
            rows = slice(block.start, block.start + block.node.size)
            found.append((rows, slice(end, end := end + matrix.size)))
        return found

    def _read_matrix(self) -> None:
        outputs, totals = self._graph.matrix()
        for rows, matrix in self._symmetry_rows():
            # Scaled up to 1, a row of rounding errors would be a constraint like any other.
            largest = abs(outputs[matrix]).max(axis=0).toarray().ravel()
            entries = slice(outputs.indptr[rows.start], outputs.indptr[rows.stop])
            data = outputs.data[entries]
            data[np.abs(data) <= _ASYMMETRY * largest[outputs.indices[entries]]] = 0.0
        slopes, bases = outputs, None
        definitions = [] if totals is None else [totals]
        self._long = np.empty(0, np.intp)
        if outputs.shape[0] > self._height:
            slopes, bases, _ = self._split(outputs)
            long = np.diff(bases.indptr) > _SHORT_ROW
            self._long = np.flatnonzero(long)
            if self._long.size:
                definitions.append(bases[self._long])
                bases = with_unit_rows(bases, long)
        self._added = sum(each.shape[0] for each in definitions)
        width = self._form.width + self._added
        if definitions:
            for each in (*definitions, slopes):
                each.resize((each.shape[0], width))
            units = sp.eye_array(self._added, width, k=self._form.width, format="csr")
            slopes = sp.vstack([sp.vstack(definitions) - units, slopes], format="csr")
        np.negative(slopes.data, out=slopes.data)
        slopes.eliminate_zeros()
        slopes.sort_indices()
        self._bases = sp.csr_array((0, width)) if bases is None else bases
        self._A = slopes

    def _sizes(self) -> ConeSizes:
        rows, listed = {}, {}
        for cone, blocks in self._form.blocks.items():
            rows[cone] = sum(block.node.size for block in blocks)
            listed[cone] = tuple(chain.from_iterable(block.sizes for block in blocks))
        return ConeSizes(
            self._added + rows["zero"],
            rows["nonneg"],
            listed["second_order"],
            listed["semidefinite"],
            rows["exponential"] // 3,
            listed["power"],
        )
