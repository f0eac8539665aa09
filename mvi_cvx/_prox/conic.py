"""The prox of any model, from its compiled cones.

A call tries, in order: the affine piece of the last calls, Newton steps from the last answer
with the kept factorisation, and a cold solve. Whatever answers has met the KKT conditions.
"""

from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mvi_cvx._errors import EmptySetError, ProxError
from mvi_cvx._kkt.feasibility import conflict, separation
from mvi_cvx._kkt.measures import Measures
from mvi_cvx._kkt.newton import ACCURATE, NEARLY_ACCURATE
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._prox.affine_piece import AffinePiece, build_piece, piece_cost
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.cone_source import ATTRIBUTES, SHARED, ConeSource, G
from mvi_cvx._prox.subproblem import MIN_SCALED_SIZE, ProxSystem, solve_cold
from mvi_cvx._types import Array, Indices, Step


@dataclass(frozen=True)
class _WarmStartSettings:
    #: Steps with a factorisation each: a solve alternates between its method's, 1 and the check's.
    kept_steps: int = 3
    kept_pieces: int = 8  #: Affine pieces for each of those.
    piece_pause: int = 20  #: After a piece could not be built, the next try waits so many calls.
    #: A warm call may have this * the KKT error of the last cold one, and its scaled size / this.
    leeway: float = 10.0


_SETTINGS = _WarmStartSettings()
_SOURCES = {G: "g", ATTRIBUTES: "the variable's bounds", SHARED: "a repeated term"}
_DOMAINS = {G: "the domain of g", ATTRIBUTES: "the variables' own bounds"}


@dataclass
class _Track:
    """What is kept for one step."""

    system: ProxSystem
    last: PrimalDual
    pieces: list[AffinePiece] = field(default_factory=list)
    calls_on_factor: int = 0


class ConicProx(FlatProx):
    kind = "conic"
    reason = "conic: closed_form=False"

    def __init__(self, model: ConeSource) -> None:
        self.model, self._is_projection = model, not model.has_g
        self._entries = np.arange(model.size)
        # What the last cold solve could reach; a warm one is not asked for more.
        self._smallest, self._attainable = MIN_SCALED_SIZE, ACCURATE
        self._tracks: dict[float | bytes, _Track] = {}
        self._latest: tuple[ScaledProgram, PrimalDual] | None = None
        self._measures: Measures | None = None

    @property
    def groups(self) -> Indices:  # type: ignore[override]
        return self.model.data.groups

    @property
    def measures(self) -> Measures:
        if self._measures is None or self._measures.data is not self.model.data:
            self._measures = Measures(self.model.data, self._measures)
        return self._measures

    def compile(self) -> None:
        """Do now what the first call would, but leave an empty set for that call to report."""
        with suppress(EmptySetError):
            _ = self.model.data

    def refresh(self, changed: Set[int]) -> None:
        if self.model.refresh(changed):
            for track in self._tracks.values():
                track.pieces.clear()

    def admissible(self, step: Array) -> Array:
        return step

    def __call__(self, v: Array, step: Step) -> Array:
        if self._is_projection and not isinstance(step, np.ndarray):
            step = 1.0  # Any step gives the same point, so one factorisation serves them all.
        track = self._tracks.get(_key(step))
        if track is not None:
            for index, piece in enumerate(track.pieces):
                if (point := piece(v)) is not None:
                    if index:
                        track.pieces.insert(0, track.pieces.pop(index))
                    return track.system.scaled.data.clip(point)
        scaled, pair = self.solution(v, step)
        return scaled.answer(pair)

    def multipliers(self, v: Array, step: Step) -> dict[int, Any]:
        scaled, pair = self.solution(v, step)
        return self.model.multipliers(scaled.unscaled_multipliers(pair.y))

    def auxiliary(self, v: Array, step: Step) -> dict[int, Array]:
        scaled, pair = self.solution(v, step)
        return self.model.auxiliary(pair.z * scaled.scaling.columns)

    def conic_part(self) -> tuple["ConicProx", Indices]:
        return self, self._entries

    def owner(self, row: int) -> tuple[int | None, str]:
        """The id of the constraint behind a row, or else what to call its source."""
        owner = int(self.model.owners()[row])
        return (self.model.constraint_ids[owner], "") if owner >= 0 else (None, _SOURCES[owner])

    def conflict(self, error: EmptySetError) -> tuple[list[int], str] | None:
        """The ids of a few constraints that make C empty, and what else takes part."""
        try:
            data, owners = self.model.data, self.model.owners()
        except EmptySetError as plain:
            found: Sequence[int] = getattr(plain, "owners", ())
        else:
            weights = getattr(error, "weights", None)
            if weights is None or weights.size != owners.size:
                weights = separation(data)
            if weights is None:
                return None
            found = conflict(data, owners, weights, always=SHARED)
        ids = [self.model.constraint_ids[owner] for owner in found if owner >= 0]
        others = [_DOMAINS[owner] for owner in found if owner in _DOMAINS]
        return (ids, " and ".join(others)) if ids or others else None

    def suggest(self, scaled: ScaledProgram, trial: KKTPoint) -> None:
        """Start the next calls here. An MVI's KKT point also solves its prox, at any step."""
        self._latest, self._smallest = (scaled, trial.pair), MIN_SCALED_SIZE / _SETTINGS.leeway**2
        self._attainable = _attainable(trial.error)
        self._tracks.clear()

    def forget(self) -> None:
        """Drop every warm start, so that a solve does not depend on those before it."""
        self._latest = None
        self._tracks.clear()

    def solution(self, v: Array, step: Step) -> tuple[ScaledProgram, PrimalDual]:
        """The scaled KKT point of the prox of v."""
        if not np.isfinite(v).all():
            raise ProxError("The point to take the prox of is not finite.")
        key = _key(step)
        with np.errstate(all="ignore"):
            track = self._warm_track(key, step)
            trial = None if track is None else self._follow(track, v)
            if track is None or trial is None:
                system, trial = solve_cold(self.model.data, v, step)
                track = _Track(system, trial.pair)
                self._attainable = _attainable(trial.error)
                self._smallest = min(
                    MIN_SCALED_SIZE, system.extent(trial.z) / _SETTINGS.leeway or MIN_SCALED_SIZE
                )
        track.last = trial.pair
        self._tracks[key] = track
        if len(self._tracks) > _SETTINGS.kept_steps:
            del self._tracks[next(iter(self._tracks))]
        self._latest = track.system.scaled, track.last
        return self._latest

    def _warm_track(self, key: float | bytes, step: Step) -> _Track | None:
        data, track = self.model.data, self._tracks.pop(key, None)
        if track is not None:
            scaled = track.system.scaled.moved_to(data)
            if scaled is not None and scaled.A is track.system.scaled.A:
                track.system.scaled = scaled
                return track
        if self._latest is None or (scaled := self._latest[0].moved_to(data)) is None:
            return None
        return _Track(ProxSystem(scaled, np.copy(step) if np.ndim(step) else step), self._latest[1])

    def _follow(self, track: _Track, v: Array) -> KKTPoint | None:
        system = track.system
        system.aim(v)
        kept = system.newton.kept
        # On polyhedra the last step is exact, and on curved cones it would only gain a digit.
        # But about a far centre, the error is relative to terms that cancel.
        ends_early = bool(system.scaled.cones.curved) and not np.any(system.scaled.scaling.centre)
        trial = system.newton.solve(system, track.last, ACCURATE * ends_early)
        if trial.error > self._attainable or not system.suits(trial.z, self._smallest):
            return None
        track.calls_on_factor = track.calls_on_factor + 1 if system.newton.kept is kept else 1
        if track.calls_on_factor >= piece_cost(system):
            piece = build_piece(system, trial, v)
            if piece is not None:
                track.pieces = [piece, *track.pieces[: _SETTINGS.kept_pieces - 1]]
            track.calls_on_factor = 0 if piece else -_SETTINGS.piece_pause
        return trial


def _attainable(error: float) -> float:
    return min(max(ACCURATE, _SETTINGS.leeway * error), NEARLY_ACCURATE)


def _key(step: Step) -> float | bytes:
    return step.tobytes() if isinstance(step, np.ndarray) else step
