"""A first-order method on an inexact prox: u = prox(v, step) comes from another solver.

With p = (v - u) / step, which is a subgradient of g + the indicator of C at u, the residual
r = |T u + p| bounds the natural residual at u. So an iteration needs no second solve for it.

The method converges if the errors of its proxes are summable (Rockafellar's criterion for inexact
proximal points). So each prox is asked for an error in proportion to r. A solver cannot go below
some error of its own. Once r stops falling for that reason, the package's second-order steps
finish from u.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from mvi_cvx._errors import ProxError, TooLargeError, UndefinedError
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._model import Model
from mvi_cvx._prox.inexact import InexactProx
from mvi_cvx._solve.auto import Auto
from mvi_cvx._solve.auto.accelerated import accelerated_steps
from mvi_cvx._solve.auto.structure import has_large_semidefinite_cones
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.schedule import Schedule, schedule_for
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array
from mvi_cvx.methods import Method


@dataclass(frozen=True)
class _InexactSettings:
    """The relative residual is e = r / scale, with the largest |T u| or |u| / step so far."""

    error_fraction: float = 1e-2  #: The next prox is asked for this times the least e so far.
    gain_factor: float = 0.9  #: An iteration gains if r < this * r at the last gain.
    patience: int = 10  #: The finish runs after this many iterations with no gain,
    patience_fraction: float = 0.25  #: or this fraction of all iterations if that is more,
    near: float = 0.1  #: provided that e is below this. A try that fails doubles the patience.
    max_finishes: int = 2  #: After so many have failed, the default method goes on from u.


_SETTINGS = _InexactSettings()


class InexactLoop:
    def __init__(self, prox: InexactProx, own: Model, auto: Auto, tol: float) -> None:
        """`own` is the same model with the package's prox, on which `auto` runs its stages."""
        self._prox, self._own, self._auto, self._tol = prox, own, auto, tol
        #: Why the solver gave out, if it did. The default method has then taken over.
        self.failure = ""

    def schedule(self, method: Method | None) -> Schedule:
        """For a method, or for the first-order loop of the default."""
        plain = Schedule("auto", accelerated_steps) if method is None else schedule_for(method)

        def candidates(oracle: CountingOracle, x: Array) -> Iterator[Candidate]:
            own = CountingOracle(self._own)
            self._prox.ask_for(inf)
            try:
                yield from self._finished(plain.candidates(oracle, x), oracle, own)
            except ProxError as error:
                self.failure = str(error)
                start = x if self._prox.latest is None else self._prox.latest[2]
                yield from _on(own, self._auto.schedule().candidates(own, start))

        return plain._replace(candidates=candidates)

    def _finished(
        self, iterates: Iterator[Candidate], oracle: CountingOracle, own: CountingOracle
    ) -> Iterator[Candidate]:
        # The check of a bare point takes the last prox again on our own path, which such
        # cones make too slow.
        can_check = not has_large_semidefinite_cones(self._own)
        scale, least, at_gain, idle, patience = TINY, inf, inf, 0, _SETTINGS.patience
        finishes = 0
        for count, iterate in enumerate(iterates, 1):
            if self._prox.latest is None:
                yield iterate
                continue
            v, step, u = self._prox.latest
            try:
                Tu = oracle.value(u)
            except UndefinedError:
                yield iterate._replace(residual=inf, checkable=False)
                continue
            residual = norm_inf(Tu + (v - u) / step)
            scale = max(scale, norm_inf(Tu), norm_inf(u) / step)
            least = min(least, residual)
            self._prox.ask_for(_SETTINGS.error_fraction * least / scale)
            idle += 1
            if residual < _SETTINGS.gain_factor * at_gain:
                at_gain, idle = residual, 0
            # The first time, and again only after a gain: the check is not cheap.
            converged = residual <= self._tol * min(scale, 1.0) and idle == 0
            yield iterate._replace(
                residual=residual, checkable=converged and can_check, last_call=(v, step)
            )
            stagnant = idle >= max(patience, _SETTINGS.patience_fraction * count)
            if converged or (stagnant and residual <= _SETTINGS.near * scale):
                if finishes == _SETTINGS.max_finishes:
                    yield from _on(own, self._auto.schedule(given=True).candidates(own, u))
                finishes += 1
                try:
                    yield from _on(own, self._auto.finish_from(own, u, step))
                except TooLargeError:
                    can_check = True
                idle, patience = 1, 2 * max(patience, idle)


def _on(own: CountingOracle, candidates: Iterator[Candidate]) -> Iterator[Candidate]:
    """The candidates of a stage that runs on another oracle than the driver's."""
    return (candidate._replace(last_call=own.last_call) for candidate in candidates)
