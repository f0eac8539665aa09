"""Where to look for a wrong answer."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.inputs import is_expression
from mvi_cvx._cvxpy.numeric import leaf_value
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._types import Array

#: A prox on flat vectors that gives None where it has no answer.
Map = Callable[[Array, float], Array | None]

# How often a segment is halved towards a bend: by the conic path, which is slow, and by the
# candidate, which can go on to rounding.
_BISECTIONS, _CHEAP_BISECTIONS = 6, 30
# The convention of conic solvers: a number this large is infinite.
_NO_BOUND = 1e20
#: The sizes of v that are always covered, and those that the data can stretch them to.
_USUAL_SIZES, _EXTREME_SIZES = (1e-6, 1e7), (1e-12, 1e14)
#: Inputs go this factor beyond the largest number in the data, and below the smallest.
_BEYOND, _BELOW = 100, 10
#: The steps within which the conic path is accurate.
_STEPS = 1e-8, 1e5


def magnitudes(parts: Iterable[Any]) -> Array:
    """The distinct finite, nonzero sizes of the numbers in some expressions and constraints."""
    variables, parameters, constants = leaves(parts)
    data = [leaf_value(leaf) for leaf in (*parameters, *constants)]
    data += [bound for v in variables for bound in v.bounds or () if not is_expression(bound)]
    values = [np.ones(1), *(v.tocoo().data if sp.issparse(v) else np.ravel(v) for v in data)]
    sizes = np.unique(np.abs(np.concatenate(values)))
    return sizes[(sizes > 1 / _NO_BOUND) & (sizes < _NO_BOUND)]


class Search:
    """Four rounds of inputs. `compare` judges each one and returns the right answer.

    The numbers in its methods only share out the draws among kinds of input; no verdict rests on
    them.
    """

    def __init__(self, size: int, data: Array, seed: int, compare: Map, candidate: Map) -> None:
        self._size, self._data = size, data
        self._compare, self._candidate = compare, candidate
        self._rng = np.random.default_rng(seed)
        # A boundary can lie as far out as a large constant over a small coefficient.
        far = _BEYOND * data[-1]
        self._farthest = max(_USUAL_SIZES[1], far, min(far / data[0], _EXTREME_SIZES[1]))
        self._nearest = max(min(_USUAL_SIZES[0], data[0] / _BELOW), _EXTREME_SIZES[0])
        self._answers: list[tuple[Array, float, Array]] = []

    def run(self, trials: int) -> None:
        each = -(-trials // 4)
        self._across_scales(each)
        for _ in range(each):
            scale = self._scale()
            self._try(scale * self._direction(), self._step(scale))
        if not self._answers:
            return
        for _ in range(each):
            self._near_an_answer()
        for _ in range(-(-each // (2 * _BISECTIONS + 7))):
            self._across_a_bend()

    def _try(self, v: Array, step: float) -> None:
        answer = self._compare(v, step)
        if answer is not None:
            self._answers.append((v, step, answer))

    def _across_scales(self, count: int) -> None:
        """Opposite pairs, so that every entry meets both its bounds."""
        self._try(self._rng.normal(size=self._size), 0.5)
        self._try(np.zeros(self._size), 1.0)
        for scale in np.geomspace(self._farthest, self._nearest, max(count // 2 - 1, 2)):
            v = scale * self._rng.choice([-1, 1], self._size) * self._rng.uniform(1, 2, self._size)
            for sign in (1, -1):
                self._try(sign * v, self._step(scale))

    def _near_an_answer(self) -> None:
        """Answers gather on the kinks of g and the boundary of C, wherever those are."""
        v, step, answer = self._pick()
        move = self._rng.random()
        if move < 0.1:
            self._try(answer, self._step(self._scale()))
        elif move < 0.4:
            self._try(answer + self._power(-6, 0) * (v - answer), step * self._power(-6, 0))
        else:
            size = np.abs(answer).max()
            scale = size * self._power(-6, 0) if size and move < 0.6 else self._scale()
            self._try(answer + scale * self._direction(), self._step(scale))

    def _across_a_bend(self) -> None:
        """Close in on the places where either formula changes from one case to the next."""
        scale = self._scale()
        step, start = self._step(scale), self._pick()[2]
        end = start + 10 * scale * self._direction()
        _close_in(self._compare, start, end, step, _BISECTIONS)
        for v in _close_in(self._candidate, start, end, step, _CHEAP_BISECTIONS):
            self._try(v, step)

    def _pick(self) -> tuple[Array, float, Array]:
        return self._answers[self._rng.integers(len(self._answers))]

    def _power(self, least: float, most: float) -> float:
        return float(10 ** self._rng.uniform(least, most))

    def _scale(self) -> float:
        kind = self._rng.random()
        if kind < 0.4:
            return self._power(-1.5, 1.5)
        if kind < 0.8:
            return float(self._rng.choice(self._data)) * self._power(-0.7, 0.7)
        return self._power(np.log10(self._nearest), np.log10(self._farthest))

    def _step(self, scale: float) -> float:
        """Norms act where the step is near the point's size, quadratics where it is near 1."""
        kind = self._rng.random()
        if kind < 0.4:
            return float(np.clip(scale * self._power(-1.5, 1), *_STEPS))
        return self._power(-1, 1) if kind < 0.8 else self._power(-4, 4)

    def _direction(self) -> Array:
        direction, kind = self._rng.normal(size=self._size), self._rng.random()
        if kind < 0.15:
            return np.abs(direction) * self._rng.choice([-1, 1])
        if kind < 0.25:
            return np.round(direction)  # Ties and exact zeros.
        if kind < 0.4:
            return direction * (np.arange(self._size) == self._rng.integers(self._size))
        if kind < 0.5:
            return direction * 10 ** self._rng.uniform(-3, 0, self._size)
        return direction


def _close_in(prox: Map, start: Array, end: Array, step: float, rounds: int) -> list[Array]:
    """The ends of a short stretch of the segment on which `prox` is furthest from straight."""
    known: dict[float, Array | None] = {}
    low, width = 0.0, 1.0
    for _ in range(rounds):
        places = low + width * np.arange(5) / 4
        for place in places:
            if place not in known:
                known[place] = prox(start + place * (end - start), step)
        values = [value for place in places if (value := known[place]) is not None]
        if len(values) < places.size:
            break
        bends = np.abs(np.diff(values, n=2, axis=0)).max(axis=1)
        low, width = places[bends.argmax()], width / 2
    return [start + place * (end - start) for place in (low, low + width)]
