"""The firms' costs: one graph for all of them, and few CVXPY expressions for their kinks."""

from collections import defaultdict
from collections.abc import Hashable

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.curvature import assumed_nonneg
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.payoffs.fixing import replaced
from mvi_cvx._cvxpy.payoffs.forms import form, side_by_side
from mvi_cvx._cvxpy.payoffs.terms import Splitter, sign_hint
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError
from mvi_cvx.markets._formula import Formula
from mvi_cvx.markets._network import Network
from mvi_cvx.markets._numbers import as_expression, as_node, value_of

# Where marginal costs are sampled: at any size, and evenly up to the capacity or else to 100.
_OUTPUTS = np.geomspace(1e-9, 1e12, 400)
_SHARES, _NO_CAPACITY = np.linspace(0.005, 1, 200), 100.0
# How many outputs are evaluated at a time, which bounds the memory.
_BATCH = 50
# A marginal cost counts as falling if it drops by more than this * its largest value.
_LEAST_FALL = 1e-9


class Costs:
    def __init__(self, network: Network, sales: Node, lower: Lowering) -> None:
        self._network, firms = network, network.firms
        lifted = network.is_lifted(network.outputs)
        chosen = lower(network.outputs) if lifted else sales
        firm_of = np.arange(len(firms)) if lifted else network.firm_of
        outputs = chosen if lifted else graph.scatter([sales], firm_of, len(firms))
        per_unit = as_node([0.0 if callable(f.cost) else f.cost for f in firms], lower)
        smooth: list[tuple[int, Node]] = []
        kinked: list[tuple[int, Node]] = []
        unproved: list[tuple[int, Node]] = []
        alike: dict[Hashable, list[tuple[int, cp.Expression]]] = defaultdict(list)
        for index, firm in enumerate(firms):
            if not isinstance(firm.cost, Formula):
                continue
            what = f"The cost of firm {firm.name!r}"
            own = Lowering({firm.cost.quantity.id: outputs[index]})
            splitter, start, proved = Splitter(own.variables), len(smooth), True
            for sign, term in splitter.terms(firm.cost.expression):
                try:
                    node = own(term) * float(sign)
                except ModelError as error:
                    raise ModelError(f"{what}: {error}") from None
                convex = graph.degree(node, -1) <= 1 or splitter.is_convex(sign, term)
                if convex and splitter.has_kink(term):
                    kinked.append((index, node))
                    signed = term if sign > 0 else -term
                    alike[form(signed)].append((index, signed))
                elif splitter.is_nonsmooth(term):
                    raise ModelError(
                        f"{what} has the nonsmooth term {describe(term)}, which is not convex by "
                        f"CVXPY's rules.{sign_hint(term)}"
                    )
                else:
                    smooth.append((index, node))
                    proved = proved and convex
            if not proved:
                unproved += smooth[start:]

        def by_firm(terms: list[tuple[int, Node]]) -> Node:
            if not terms:
                return graph.spread(0.0, len(firms))
            indices, nodes = zip(*terms, strict=True)
            return graph.scatter(nodes, np.array(indices), len(firms))

        curved = by_firm(smooth)
        #: Each firm's whole cost.
        self.totals = per_unit * outputs + curved + by_firm(kinked)
        #: The marginal cost but for the kinked terms: by firm if outputs are lifted, or by route.
        self.marginal = per_unit[firm_of] + gradient(curved, [chosen])[0]
        signed_outputs = assumed_nonneg(network.outputs) if lifted else network.outputs
        self.kinked_terms = [
            cp.sum(_together(members, signed_outputs)) for members in alike.values()
        ]
        #: The firms whose cost is judged convex on a sample of outputs.
        self.sampled = np.unique([index for index, _ in unproved]).astype(int)
        first = np.searchsorted(firm_of, self.sampled)
        self._entries = chosen.data + first
        self._marginal: CompiledGraph | None = None
        if unproved:
            slopes = gradient(by_firm(unproved), [chosen])[0][first]
            self._marginal = CompiledGraph([slopes], network.layout.size)

    def check_convex(self) -> None:
        """Where CVXPY's rules cannot tell, see that marginal cost never falls."""
        if self._marginal is None:
            return
        self._marginal.refresh()
        firms = [self._network.firms[index] for index in self.sampled]
        tops = np.array([[np.inf if f.capacity is None else value_of(f.capacity)] for f in firms])
        across = np.where(np.isfinite(tops), tops, _NO_CAPACITY) * _SHARES
        grid = np.sort(np.hstack([np.minimum(_OUTPUTS, tops), across]))
        for start in range(0, grid.shape[1] - 1, _BATCH):
            outputs = grid[:, start : start + _BATCH + 1]
            points = np.zeros((self._network.layout.size, outputs.shape[1]))
            points[self._entries] = outputs
            slopes = self._marginal.value(points)
            with np.errstate(invalid="ignore"):
                falls = np.argwhere(
                    np.diff(slopes) < -_LEAST_FALL * np.abs(slopes).max(axis=1)[:, None]
                )
            for row, column in falls[:1]:
                raise ModelError(
                    f"The cost of firm {firms[row].name!r} is not convex: its marginal cost falls "
                    f"at an output of {outputs[row, column]:.3g}. For such a cost, declare a Game."
                )


def _together(members: list[tuple[int, cp.Expression]], outputs: cp.Expression) -> cp.Expression:
    """One expression for some firms' terms of one form."""
    indices, terms = zip(*members, strict=True)
    if len(terms) > 1:
        return side_by_side(terms, outputs[np.array(indices)], as_expression)
    return replaced(terms[0], {each.id: outputs[indices[0]] for each in leaves(terms).variables})
