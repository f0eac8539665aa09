"""A variable's attributes, as the columns that it takes and the cones that bound it."""

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atoms.form import Form, no_cones
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.numeric import dense
from mvi_cvx._cvxpy.structure import free_entries
from mvi_cvx._types import Indices


def declare(variable: cp.Variable, form: Form, lower: Lowering) -> tuple[Node, Indices]:
    """The variable's node, and the column of each entry: -1 for a structural zero."""
    if variable.is_complex() or variable.attributes["integer"] or variable.attributes["boolean"]:
        raise no_cones(variable)
    entries, start = free_entries(variable), form.width
    node = free = form.unknowns(int(entries.max()) + 1)
    if free.size < variable.size:
        node = graph.take([graph.constant(0.0), free], entries + 1)
    attributes = variable.attributes
    if attributes["PSD"] or attributes["NSD"]:
        form.semidefinite(node if attributes["PSD"] else -node, variable.shape[-1])
    signed = attributes["nonneg"] or attributes["pos"], attributes["nonpos"] or attributes["neg"]
    for sign, bound, at_zero in zip(
        (1.0, -1.0), variable.bounds or 2 * [None], signed, strict=True
    ):
        if isinstance(bound, cp.Expression):
            form.nonneg(sign * (node - lower(bound)))
            bound = None
        if bound is not None:
            # One row for each column, however many entries and attributes bound it.
            least = np.full(free.size + 1, 0.0 if at_zero else -np.inf)
            np.maximum.at(least, entries.reshape(variable.shape), sign * dense(bound))
            if (kept := (least[:-1] != -np.inf).nonzero()[0]).size:
                bounded = free if kept.size == free.size else free[kept]
                form.nonneg(sign * bounded + graph.constant(-least[kept]))
        elif at_zero:
            form.nonneg(sign * free)
    return node, np.where(entries < 0, -1, entries + start)
