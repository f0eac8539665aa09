"""Sums such as x[0] * F0 + x[1] * F1 + ..., as one product with a matrix of the data.

Term by term, each would take memory for the whole shape, however sparse its data.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.promote import Promote

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.graph import Node

# Smaller sums cost less as they are, since the tape runs their terms in one call.
_MANY_TERMS, _MANY_ENTRIES = 4, 1_000


class Combination(NamedTuple):
    scalars: list[cp.Expression]
    constants: list[cp.Constant]
    #: The terms of any other form.
    others: list[cp.Expression]

    def lowered(self, lower: Any) -> Node:
        values = [constant.value for constant in self.constants]
        if any(map(sp.issparse, values)):
            matrix = sp.vstack([sp.coo_array(each).reshape(1, -1) for each in values]).T
        else:
            matrix = np.column_stack([each.ravel() for each in values])
        scalars = graph.join([lower(scalar) for scalar in self.scalars])
        return lower.times(cp.Constant(matrix), scalars)


def combination_in(atom: Any) -> Combination | None:
    """The terms of a sum, if many of them are a scalar times a large constant."""
    if len(atom.args) < _MANY_TERMS or atom.size < _MANY_ENTRIES:
        return None
    found = Combination([], [], [])
    for term in atom.args:
        is_product = type(term) is cp.multiply and term.shape == atom.shape
        factors = {type(arg): arg for arg in term.args} if is_product else {}
        if factors.keys() == {Promote, cp.Constant}:
            found.scalars.append(factors[Promote].args[0])
            found.constants.append(factors[cp.Constant])
        else:
            found.others.append(term)
    return found if len(found.scalars) >= _MANY_TERMS else None
