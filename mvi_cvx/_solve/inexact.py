"""A first-order method on an inexact prox: u = prox(v, step) comes from another solver.

Up to the prox's error, p = (v - u) / step is a subgradient of g + the indicator of C at u, and
r = |T u + p| bounds the natural residual there. So an iteration needs no second solve for it.

Each prox is asked for a relative error in proportion to the least r so far, as in the inexact
proximal point method. A solver cannot go below some error of its own. Once r stops falling for that
reason, the package's second-order steps finish from u.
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
    progress_factor: float = 0.9  #: An iteration makes progress if r < this * r at the last one.
    patience: int = 10  #: A finish is tried after this many iterations without progress,
    patience_fraction: float = 0.25  #: or this fraction of all iterations if that is more,
    near: float = 0.1  #: provided that e is below this. The next waits twice as long.
    max_finishes: int = 2  #: After so many have failed, the default's stages go on from u.


_SETTINGS = _InexactSettings()


class InexactLoop:
    def __init__(self, prox: InexactProx, own: Model, auto: Auto, tol: float) -> None:
        """`own` is the same model with the package's prox, on which `auto` runs its stages."""
        self._prox, self._own, self._auto, self._tol = prox, own, auto, tol
        #: Why the solver failed, if it did. The default's stages have then gone on without it.
        self.failure = ""

    def schedule(self, method: Method | None) -> Schedule:
        """For a method, or for the first-order loop of the default."""
        plain = Schedule("auto", accelerated_steps) if method is None else schedule_for(method)

        def candidates(oracle: CountingOracle, x: Array) -> Iterator[Candidate]:
            own = CountingOracle(self._own)
            self._prox.ask_for(inf)
            try:
                yield from self._with_finish(plain.candidates(oracle, x), oracle, own)
            except ProxError as error:
                self.failure = str(error)
                start = x if self._prox.latest is None else self._prox.latest[2]
                yield from _with_last_call(own, self._auto.schedule().candidates(own, start))

        return plain._replace(candidates=candidates)

    def _with_finish(
        self, iterates: Iterator[Candidate], oracle: CountingOracle, own: CountingOracle
    ) -> Iterator[Candidate]:
        # The check repeats the last prox with our conic solver, which is too slow on such cones.
        can_check = not has_large_semidefinite_cones(self._own)
        scale, least, at_progress, idle, patience = TINY, inf, inf, 0, _SETTINGS.patience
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
            if residual < _SETTINGS.progress_factor * at_progress:
                at_progress, idle = residual, 0
            # The check is not cheap, so it runs only on an iteration that has made progress.
            is_below_tol = residual <= self._tol * min(scale, 1.0) and idle == 0
            yield iterate._replace(
                residual=residual, checkable=is_below_tol and can_check, last_call=(v, step)
            )
            stagnant = idle >= max(patience, _SETTINGS.patience_fraction * count)
            if is_below_tol or (stagnant and residual <= _SETTINGS.near * scale):
                if finishes == _SETTINGS.max_finishes:
                    yield from _with_last_call(
                        own, self._auto.schedule(given=True).candidates(own, u)
                    )
                finishes += 1
                try:
                    yield from _with_last_call(own, self._auto.finish_from(own, u, step))
                except TooLargeError:
                    can_check = True
                idle, patience = 0, 2 * max(patience, idle)


def _with_last_call(own: CountingOracle, candidates: Iterator[Candidate]) -> Iterator[Candidate]:
    """The candidates of a stage that runs on another oracle than the driver's."""
    return (candidate._replace(last_call=own.last_call) for candidate in candidates)
