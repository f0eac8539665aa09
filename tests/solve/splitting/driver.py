"""Runs the splitting alone, and stops on the certificate that its iterates carry."""

from itertools import islice

import numpy as np

from mvi_cvx._cvxpy.build import build_prox
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.operator import build_operator
from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._cvxpy.reading.splitting import SplittingBuilder
from mvi_cvx._model import Model
from mvi_cvx._operator.differences import row_scales
from mvi_cvx._solve.auto.splitting import splitting_steps
from mvi_cvx._solve.oracle import CountingOracle


class Split:
    def __init__(self, x, T, g=None, constraints=()):
        self.layout = VariableLayout(x)
        self.builder = SplittingBuilder(self.layout, g, tuple(constraints))
        self.watch = ParameterWatch([*self.layout.variables, *constraints, *[g][: g is not None]])
        prox = build_prox(self.layout, g, tuple(constraints))
        self.model = Model(None, build_operator(T, self.layout), prox, None)

    def solve(self, tol=1e-9, limit=3_000, warm=False):
        """The first iterate that passes. `iterations` is then its number."""
        changed = self.watch.changed()
        self.model.operator.refresh()
        self.model.prox.refresh(changed)
        self.builder.refresh(changed)
        start = np.zeros(self.layout.size)
        steps = splitting_steps(CountingOracle(self.model), self.builder.splitting(), start, warm)
        with np.errstate(all="ignore"):
            for self.iterations, iterate in enumerate(islice(steps, limit), 1):
                if self.iterations % 3 == 0 and self.error(iterate) <= tol:
                    return iterate
        raise AssertionError(f"the error is still {self.error(iterate):.1e}")

    def error(self, iterate):
        x, padding = iterate.x, (0, iterate.z.size - iterate.x.size)
        Tx = self.model.T(x)
        terms = np.abs(Tx) + row_scales(self.model.T, x, Tx, np.abs(x), tries=1)
        # A row whose terms all vanish is held to the size that it would have at x's largest entry.
        least = iterate.splitting.absolute_A @ np.pad(np.full(x.size, np.abs(x).max()), padding)
        pairs = [
            (
                np.pad(Tx, padding) + iterate.subgradient,
                np.pad(terms, padding) + iterate.subgradient_terms,
            ),
            (iterate.row_residual, iterate.row_terms + 1e-4 * least),
        ]
        return max(np.abs(r).max() / max(terms.max(), 1e-300) for r, terms in pairs if r.size)
