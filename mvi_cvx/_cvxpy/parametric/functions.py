"""The KKT residual and a user's expressions, as functions f(w, p) with exact derivatives.

w = (z, y) holds the unknowns and the multipliers of the cone program. With its rows b - A z written
as rows(z, p), and its objective as cost(z, p), the residual is

    R = ( T(x, p) + the gradient in z of [cost(z, p) - y'rows(z, p)],  -rows(z, p) ).

Only the parts of R that depend on p, or that have kinks, are built. The unknowns that the compiler
adds for totals are fixed by equations of their own, so R leaves those out.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm

from mvi_cvx._affine import Affine
from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atoms.form import Form
from mvi_cvx._cvxpy.conic import CompiledModel
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.expression.source import Source
from mvi_cvx._cvxpy.graph import Node, Product
from mvi_cvx._cvxpy.inputs import is_expression
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.model import ConicModel
from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._cvxpy.operator import ExpressionOperator
from mvi_cvx._cvxpy.parametric.lifting import PARAMETER_BIT, Lifting
from mvi_cvx._cvxpy.parametric.sweeps import SweptGraph, TapeSweeps
from mvi_cvx._cvxpy.parametric.vector import ParameterVector
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import SensitivityError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator import Operator
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._runtime.collector import uncollected
from mvi_cvx._types import Array, Indices

_P = 1 << PARAMETER_BIT


class Selection(NamedTuple):
    """A sparse map from w to a graph's inputs: weights[k] * w[places[k]] adds to rows[k]."""

    rows: Indices
    places: Indices
    weights: Array
    size: int

    def of(self, w: Array) -> Array:
        return np.bincount(self.rows, self.weights * w[self.places], self.size).astype(float)

    def transposed(self, values: Array, size: int) -> Array:
        return np.bincount(self.places, self.weights * values[self.rows], size).astype(float)


def _in_w(conic: ConicModel, rows: Indices) -> Indices:
    """Where the multipliers of the form's rows stand in w; -1 for one that constrains nothing."""
    data, kept = conic.data, conic.kept_rows
    added = (
        data.width - conic.compiled.form.width if isinstance(conic.compiled, CompiledModel) else 0
    )
    # The compiler's own rows, one for each unknown that it adds, come first.
    return np.where(kept, data.width + np.cumsum(kept) - 1, -1)[added + rows]


class GraphPartials:
    """`_sensitivity.Partials` of a graph whose inputs are p and then `inputs.of(w)`.

    If `is_residual`, its outputs are placed in a vector like w by the transpose of that map.
    """

    def __init__(
        self, swept: SweptGraph, inputs: Selection, w: Array, p: Array, is_residual: bool
    ) -> None:
        self._graph, self._inputs, self._w, self._p = swept, inputs, w, p
        self._is_residual, self.may_have_kinks = is_residual, swept.may_have_kinks
        self._point = np.concatenate([p, inputs.of(w)])
        self.size = w.size if is_residual else swept.size

    @cached_property
    def _sweeps(self) -> TapeSweeps:
        return self._graph.sweeps(self._point)

    def value(self) -> Array:
        return self._placed(self._graph.value(self._point))

    def forward(self, dw: Array | None, dp: Array | None) -> Array:
        tangent = np.zeros(self._point.size)
        if dp is not None:
            tangent[: dp.size] = dp
        if dw is not None:
            tangent[self._p.size :] = self._inputs.of(dw)
        return self._placed(self._sweeps.forward(tangent, _P if dw is None else -1))

    def backward(self, weights: Array) -> tuple[Array, Array]:
        if self._is_residual:
            return weights[:0], self._sweeps.backward(self._inputs.of(weights), _P)[: self._p.size]
        slopes = self._sweeps.backward(weights, -1)
        return self._inputs.transposed(slopes[self._p.size :], self._w.size), slopes[: self._p.size]

    def moved(self, dw: Array, dp: Array) -> "GraphPartials | None":
        parts = self._inputs, self._w + dw, self._p + dp, self._is_residual
        moved = GraphPartials(self._graph, *parts)
        return None if self._graph.jumps_between(self._point, moved._point) else moved

    def _placed(self, outputs: Array) -> Array:
        return self._inputs.transposed(outputs, self.size) if self._is_residual else outputs


class ResidualGraph:
    """`operator` and `T` are the same T, as the solver has it and as the user gave it."""

    @uncollected()
    def __init__(
        self,
        vector: ParameterVector,
        conic: ConicModel,
        declared: Declaration,
        operator: Operator,
        T: Any,
    ) -> None:
        compiled, lifting = conic.compiled, Lifting(vector)
        self._conic, layout = conic, declared.layout
        if isinstance(compiled, CompiledModel):
            form, objective = compiled.form, compiled.cost
            unread = _without_square_roots(form, lifting)
        else:  # CVXPY has compiled g and C, and left no graph of them.
            form, objective, unread = Form(), None, {each.id for each in declared.parameters}
            form.width = conic.data.width
        blocks, self._width = form.all_blocks(), (width := form.width)
        self._height = height = sum(block.node.size for block in blocks)
        z = graph.variable(vector.size, width, 0)
        y = graph.variable(vector.size + width, height, 1)
        columns = compiled.columns[: layout.size]
        x = graph.take([graph.constant(0.0), z], columns + 1)
        squares = {square.result: square for square in form.squares}

        def unknown(node: Node) -> Node:
            if node not in squares:
                return z[node.data + np.arange(node.size)]
            (base,) = lifting.rewritten([squares[node].base], unknown)
            if (matrix := squares[node].matrix) is None:
                return base * base
            image = graph.product(Product(matrix, False, 1), squares[node].base)
            return graph.total(base * lifting.rewritten([image], unknown)[0])

        parts, targets, lagrangian = [], [], []
        nodes = _operator_nodes(operator, T, layout)
        nodes = lifting.rewritten(nodes, lambda node: x[node.data + np.arange(node.size)])
        if nodes and (graph.mask(nodes) & _P or not operator.affine):
            parts.append(graph.join(nodes)[np.flatnonzero(columns >= 0)])
            targets.append(columns[columns >= 0])
        *rows, cost = lifting.rewritten(
            [*(block.node for block in blocks), objective or graph.constant(0.0)], unknown
        )
        for block, node in zip(blocks, rows, strict=True):
            if node.inputs & _P:
                own = block.start + np.arange(node.size)
                parts.append(-node)
                targets.append(width + own)
                lagrangian.append(-graph.total(y[own] * node))
        if lagrangian := lagrangian + [cost] * bool(cost.inputs & _P):
            slopes = gradient(graph.add_all(lagrangian), [z])[0]
            if slopes.inputs & _P:
                parts.append(slopes)
                targets.append(np.arange(width))
        output = graph.spread(0.0, width + height)
        if parts:
            output = graph.scatter(parts, np.concatenate(targets), width + height)
        self.graph = SweptGraph([output], vector.size + width + height)
        #: The ids of parameters on which R depends in a way that the graph does not show.
        self.left_out = lifting.left_as_data | unread

    def at(self, w: Array, p: Array) -> GraphPartials:
        self.graph.refresh()
        places = np.append(np.arange(self._width), _in_w(self._conic, np.arange(self._height)))
        rows = np.flatnonzero(places >= 0)
        inputs = Selection(rows, places[rows], np.ones(rows.size), places.size)
        return GraphPartials(self.graph, inputs, w, p, is_residual=True)


def _without_square_roots(form: Form, lifting: Lifting) -> set[int]:
    """Give a formula to the root of each definite quadratic form. Returns the ids still built in.

    The cone of u'P u holds R u, where R'R = P at P's present value. (R + inv(R)'P) / 2 equals R
    there, and is a root of P to first order.
    """
    counts = Counter(each.id for each in form.built_in)
    for block in form.blocks["second_order"]:
        atom: Any = block.atom
        if type(atom) is not QuadForm or not lifting.varies(matrix := atom.args[1]):
            continue
        images = [each for each in graph.ordered([block.node], -1) if each.op == "product"]
        P, image = dense(constant_value(matrix)), images[-1] if images else block.node
        R = dense(image.data.matrix()) if images else np.empty(0)
        sign = 1.0 if atom.is_atom_convex() else -1.0
        if R.shape == P.shape and norm_inf(
            R.T @ R - sign * (P + P.T) / 2
        ) <= DECOMPOSITION * norm_inf(P):
            inverse, u = Source(cp.Constant(sign * np.linalg.inv(R) / 4)), image.args[0]
            sides = [graph.product(Product(Source(matrix), way, 1), u) for way in (False, True)]
            lifting.substitutes[image] = graph.product(image.data, u) * 0.5 + graph.product(
                Product(inverse, True, 1), sides[0] + sides[1]
            )
            counts.subtract(each.id for each in leaves([matrix]).parameters)
    return set(+counts)


def _operator_nodes(operator: Operator, T: Any, layout: VariableLayout) -> Sequence[Node]:
    """T, or those of its terms that can hold parameters. A function has no nodes."""
    if isinstance(operator, ExpressionOperator):
        return operator.nodes
    if not isinstance(T, Affine):
        return []
    x, terms, lower = graph.variable(0, layout.size, 0), [], Lowering({})
    M: Any = T.M
    if is_expression(M):
        is_matrix = M.ndim == 2
        terms.append(graph.product(Product(Source(M), False, 1), x) if is_matrix else lower(M) * x)
    if is_expression(T.q):
        terms.append(graph.spread(lower(T.q), layout.size))
    return [graph.add_all(terms)] if terms else []


class QuantityGraph:
    """Expressions, end to end, in a problem's variables, dual variables and any parameters.

    `duals` gives, by a dual variable's id, its constraint's position and its own among the parts.
    """

    @uncollected()
    def __init__(
        self,
        expressions: Sequence[cp.Expression],
        vector: ParameterVector,
        layout: VariableLayout,
        duals: dict[int, tuple[int, int]],
    ) -> None:
        self._variables, self._duals = leaves(expressions).variables, duals
        self._slices = dict(zip((v.id for v in layout.variables), layout.slices, strict=True))
        inputs, end = {}, vector.size
        for variable in self._variables:
            inputs[variable.id] = graph.variable(end, variable.size, 0)
            end += variable.size
        lifting = Lifting(vector)
        nodes = lifting.rewritten(list(map(Lowering(inputs), expressions)), lambda node: node)
        self.graph, self.left_out = SweptGraph(nodes, end), lifting.left_as_data

    def at(self, conic: ConicModel, w: Array, p: Array) -> GraphPartials:
        self.graph.refresh()
        rows, places = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        weights, start = [np.empty(0)], 0
        for variable in self._variables:
            for own, factors in self._terms(conic, variable):
                entries = np.flatnonzero(own >= 0)
                rows.append(start + entries)
                places.append(own[entries])
                weights.append(np.broadcast_to(np.ravel(factors), own.shape)[entries])
            start += variable.size
        inputs = Selection(
            np.concatenate(rows), np.concatenate(places), np.concatenate(weights), start
        )
        return GraphPartials(self.graph, inputs, w, p, is_residual=False)

    def _terms(self, conic: ConicModel, variable: cp.Variable) -> list[tuple[Indices, Any]]:
        """The variable as a sum of terms factors * w[places], in which a place of -1 gives 0."""
        data, compiled = conic.data, conic.compiled
        if variable.id in self._slices:
            return [(data.columns[self._slices[variable.id]], 1.0)]
        if variable.id not in self._duals:
            numbers = conic.auxiliary(np.arange(1.0, data.width + 1))[variable.id]
            return [(numbers.ravel().astype(np.intp) - 1, 1.0)]
        constraint, part = self._duals[variable.id]
        if not isinstance(compiled, CompiledModel) or not compiled._duals[constraint]:
            raise SensitivityError(f"This multiplier has no derivative. {conic.unsupported}")
        dual = compiled._duals[constraint][part]
        rows = dual.block.start + np.ravel(dual.rows)
        return [(_in_w(conic, rows + shift), dual.weights) for shift in {0, dual.second}]
