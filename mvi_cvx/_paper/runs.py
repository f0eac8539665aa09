"""Running the experiments, under the paper's stopping rule and the true residual at once."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice, product
from math import inf, nan
from statistics import median

import numpy as np

from mvi_cvx._paper.design import (
    DEFAULT,
    EXAMPLES,
    SIZES,
    Instance,
    ablations,
    contenders,
    instance,
)
from mvi_cvx._problem import Problem
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array
from mvi_cvx.methods import Iterate, Method

# A run whose moves grow past this is ended before its squares overflow.
_DIVERGED = 1e50


@dataclass(frozen=True)
class Settings:
    epsilon: float = 1e-6
    starts: int = 5
    seed: int = 0
    max_iter: int = 1000
    sizes: tuple[int, ...] = SIZES

    @property
    def ablation_size(self) -> int:
        return self.sizes[len(self.sizes) // 2]


@dataclass
class Trace:
    """One run, by iteration. The counts and times are running totals."""

    moves: list[float] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    operator_calls: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Summary:
    """Medians over the starts: inf where the limit came first, NaN where a rule does not apply."""

    rule_iterations: float
    rule_residual: float
    iterations: float
    operator_calls: float
    seconds: float


#: Traces by (example, n, method), one for each start.
Traces = dict[tuple[str, int, str], list[Trace]]


def run_all(settings: Settings, progress: Callable[[float], object]) -> tuple[Traces, Traces]:
    """(the comparison, the ablation)."""
    comparison: Traces = {}
    ablation: Traces = {}
    cases = list(product(EXAMPLES, settings.sizes))
    for index, (example, n) in enumerate(cases):
        case = instance(example, n, settings.seed)
        problem, starts = case.reference.problem, draw_starts(case, example, n, settings)
        groups = [(comparison, contenders(case.step))]
        if n == settings.ablation_size:
            groups.append((ablation, ablations(case.step)))
        for traces, methods in groups:
            for label, method in methods.items():
                traces[example, n, label] = [trace(problem, method, x, settings) for x in starts]
                progress(index / len(cases))
        comparison[example, n, DEFAULT] = [_trace_default(problem, x) for x in starts]
    return comparison, ablation


def draw_starts(case: Instance, example: str, n: int, settings: Settings) -> list[Array]:
    rng = np.random.default_rng([settings.seed, EXAMPLES.index(example), n])
    return [case.draw(rng) for _ in range(settings.starts)]


def trace(problem: Problem, method: Method, x: Array, settings: Settings) -> Trace:
    """Follow the method's own sequence xₙ until both tests have passed.

    `solve` cannot do this: it stops once the candidate is right, however far xₙ still moves.
    """
    model = problem._refreshed()[0]
    oracle, found, seconds = CountingOracle(model), Trace(), 0.0
    short = accurate = False
    began = time.perf_counter()
    with np.errstate(all="ignore"):
        for item in islice(method.iterate(oracle, x), settings.max_iter):
            seconds += time.perf_counter() - began
            iterate = item if isinstance(item, Iterate) else Iterate(item)
            previous, x = x, iterate.x if iterate.state is None else iterate.state
            found.moves.append(float(np.linalg.norm(x - previous)))
            found.residuals.append(problem.residual(x))
            found.operator_calls.append(oracle.operator_calls)
            found.seconds.append(seconds)
            short |= found.moves[-1] < settings.epsilon
            accurate |= found.residuals[-1] < settings.epsilon
            if (short and accurate) or found.moves[-1] > _DIVERGED:
                break
            began = time.perf_counter()
    return found


def _trace_default(problem: Problem, x: Array) -> Trace:
    points: list[Array] = []
    result = problem.solve(x0=x, callback=lambda progress: points.append(np.asarray(progress.x)))
    history = result.history
    return Trace(
        # The history may hold estimates of the residual.
        residuals=[problem.residual(point) for point in [*points[:-1], result.x]],
        operator_calls=[record.operator_calls for record in history],
        seconds=[record.time for record in history],
    )


def summarise(traces: list[Trace], epsilon: float) -> Summary:
    return Summary(*map(median, zip(*(_figures(each, epsilon) for each in traces), strict=True)))


def _figures(found: Trace, epsilon: float) -> tuple[float, ...]:
    short, accurate = (
        next((index for index, value in enumerate(values) if value < epsilon), None)
        for values in (found.moves, found.residuals)
    )
    missing = inf if found.moves else nan
    rule = (missing, missing) if short is None else (short + 1, found.residuals[short])
    if accurate is None:
        return *rule, inf, inf, inf
    return *rule, accurate + 1, found.operator_calls[accurate], found.seconds[accurate]
