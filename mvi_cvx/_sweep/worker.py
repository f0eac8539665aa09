"""What runs on an executor."""

import os
import pickle
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import cvxpy as cp
import numpy as np

from mvi_cvx._result import Result
from mvi_cvx._sweep.chunk import Failure, solve_each
from mvi_cvx._sweep.scenarios import Scenario
from mvi_cvx._types import Array

# A worker is not told when a sweep ends. It keeps the last models, so that two sweeps can overlap.
_KEPT_JOBS = 2
_IMPORT_TOKEN = uuid.uuid4().hex


class Job:
    """One sweep's model. A process builds it once, and the process's threads take turns on it."""

    def __init__(self, model: Any, parameters: Sequence[cp.Parameter], options: Any) -> None:
        self.model, self.parameters, self.options = model, parameters, options
        self.token = uuid.uuid4().hex
        self.turn, self.cancelled = threading.Lock(), False

    def cancel(self) -> None:
        """Returns once no thread is solving the model. None starts afterwards."""
        self.cancelled = True
        # Taking the lock would do too, but Ctrl-C could then leave it taken.
        while self.turn.locked():
            time.sleep(0.001)

    @cached_property
    def pickled(self) -> bytes:
        return _dumps((self.model, self.parameters, self.options))

    def evidence(self, result: Result) -> Array:
        """Numbers that differ between two copies unless both see the scenario's values."""
        uses = [self.model._may_use(parameter) for parameter in self.parameters]
        try:
            with np.errstate(all="ignore"):
                probe = self.model._probe(result.x)
        except Exception:
            probe = np.empty(0)
        return probe if all(uses) else np.full(probe.size + 1, np.nan)


#: A scenario's result and, from a copy of the model, its evidence.
Answer = tuple[Result | Failure, Array | None]


class WorkerReply(NamedTuple):
    #: The process that replies.
    worker: tuple[str, int]
    #: None if it lacks the model.
    answers: list[Answer] | None

    def __reduce__(self) -> tuple[Any, ...]:
        # A class that came by value, such as a script's own exception, must go back that way.
        return _load_reply, (_dumps(tuple(self)),)


class Chunk:
    """Consecutive scenarios. A thread solves them on the model itself; pickling makes a `_Sent`."""

    def __init__(self, job: Job, scenarios: Sequence[Scenario], carries_model: bool) -> None:
        self._job, self._scenarios, self._carries_model = job, scenarios, carries_model
        # Dask would answer a repeated chunk from its cache, with the refusal that it got before.
        self._serial = uuid.uuid4().hex

    def __call__(self) -> WorkerReply:
        return _reply(_solve(self._job, self._scenarios, is_copy=False))

    def __reduce__(self) -> tuple[Any, ...]:
        model = self._job.pickled if self._carries_model else None
        return _Sent, (self._job.token, model, self._scenarios, self._serial)


@dataclass(eq=False, repr=False)
class _Sent:
    """A chunk in another process."""

    token: str
    model: bytes | None
    scenarios: Sequence[Scenario]
    serial: str

    def __call__(self) -> WorkerReply:
        with _jobs_lock:
            job = _jobs.pop(self.token, None)
            if job is None:
                if self.model is None:
                    return _reply(None)
                job = Job(*pickle.loads(self.model))
            _jobs[self.token] = job
            if len(_jobs) > _KEPT_JOBS:
                del _jobs[next(iter(_jobs))]
        return _reply(_solve(job, self.scenarios, is_copy=True))


_jobs: dict[str, Job] = {}
_jobs_lock = threading.Lock()


def _solve(job: Job, scenarios: Sequence[Scenario], is_copy: bool) -> list[Answer]:
    answers: list[Answer] = []
    with job.turn:
        if job.cancelled:
            return answers
        try:
            for result in solve_each(job.model, job.parameters, scenarios, job.options):
                if isinstance(result, Failure):
                    answers.append((_portable(result) if is_copy else result, None))
                else:
                    answers.append((result, job.evidence(result) if is_copy else None))
                if job.cancelled:
                    break
        except KeyboardInterrupt:
            # A process pool cannot take back the chunks that it has queued.
            job.cancelled = True
    return answers


def _reply(answers: list[Answer] | None) -> WorkerReply:
    # Forked processes share the token, and processes on two machines may share an id.
    return WorkerReply((_IMPORT_TOKEN, os.getpid()), answers)


def _load_reply(pickled: bytes) -> WorkerReply:
    return WorkerReply(*pickle.loads(pickled))


def _dumps(value: object) -> bytes:
    """Lambdas and a script's or notebook's functions go by value, with all that they read."""
    try:
        return cloudpickle.dumps(value)
    except Exception:
        # A function that reads a lock or an open file can still go by its name.
        with suppress(Exception):
            return pickle.dumps(value)
        raise


def _portable(failure: Failure) -> Failure:
    """An exception that does not survive pickling would break a whole process pool."""
    try:
        error = pickle.loads(_dumps(failure.error))
    except Exception:
        error = RuntimeError(failure.summary)
    error.add_note(f"On the worker:\n{failure.traceback}")
    return failure._replace(error=error)
