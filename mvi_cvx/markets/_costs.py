"""The firms' costs: one graph for all of them, and few CVXPY expressions for their kinks."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.curvature import assumed_nonneg
from mvi_cvx._cvxpy.expression import CompiledGraph, graph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.graph import Node
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._declaration import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._games.terms import Splitter, is_convex, kind, replaced, sign_hint
from mvi_cvx.markets._formula import Formula
from mvi_cvx.markets._network import Network
from mvi_cvx.markets._numbers import as_expression, as_node, value_of

_ENTRYWISE = {
    *("AddExpression", "NegExpression", "multiply", "DivExpression"),
    *("abs", "maximum", "minimum", "Power", "PowerApprox", "exp"),
}
_OUTPUTS = np.geomspace(1e-9, 1e12, 400)
_SHARES = np.linspace(0.005, 1, 200)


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
            splitter, start, proved = Splitter(own), len(smooth), True
            for sign, term in splitter.terms(firm.cost.expression):
                try:
                    node = own(term) * float(sign)
                except ModelError as error:
                    raise ModelError(f"{what}: {error}") from None
                convex = graph.degree(node, -1) <= 1 or is_convex(sign, term)
                if convex and splitter.has_kink(term):
                    kinked.append((index, node))
                    signed = term if sign > 0 else -term
                    alike[_form(signed)].append((index, signed))
                elif splitter.has_kink(term, forgive_powers=True):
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
        self._unproved = np.unique([index for index, _ in unproved]).astype(int)
        first = np.searchsorted(firm_of, self._unproved)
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
        firms = [self._network.firms[index] for index in self._unproved]
        tops = np.array([[np.inf if f.capacity is None else value_of(f.capacity)] for f in firms])
        across = np.where(np.isfinite(tops), tops, 100.0) * _SHARES
        grid = np.sort(np.hstack([np.minimum(_OUTPUTS, tops), across]))
        for start in range(0, grid.shape[1] - 1, 50):
            outputs = grid[:, start : start + 51]
            points = np.zeros((self._network.layout.size, outputs.shape[1]))
            points[self._entries] = outputs
            slopes = self._marginal.value(points)
            with np.errstate(invalid="ignore"):
                falls = np.argwhere(np.diff(slopes) < -1e-9 * np.abs(slopes).max(axis=1)[:, None])
            for row, column in falls[:1]:
                raise ModelError(
                    f"The cost of firm {firms[row].name!r} is not convex: its marginal cost falls "
                    f"at an output of {outputs[row, column]:.3g}. For such a cost, declare a Game."
                )


def _form(term: Any) -> Hashable:
    """Equal for terms that differ only in their numbers, and so can be one vector expression."""
    if isinstance(term, cp.Variable):
        return "output"
    if term.shape == () and not term.variables():
        return term.is_nonneg(), term.is_nonpos()
    if term.shape == () and kind(term) in _ENTRYWISE:
        exponent = getattr(term, "p", None)
        exponent = float(exponent.value) if isinstance(exponent, cp.Constant) else id(exponent)
        return kind(term), exponent, *map(_form, term.args)
    return object()


def _together(members: list[tuple[int, Any]], outputs: cp.Expression) -> cp.Expression:
    """One expression for some firms' terms of one form."""
    indices, first = [index for index, _ in members], members[0][1]
    if len(members) == 1:
        return replaced(first, {each.id: outputs[indices[0]] for each in first.variables()})
    if isinstance(first, cp.Variable):
        return outputs[np.array(indices)]
    if not first.variables():
        return as_expression([term for _, term in members])
    return first.copy(
        [
            _together([(index, term.args[place]) for index, term in members], outputs)
            for place in range(len(first.args))
        ]
    )
