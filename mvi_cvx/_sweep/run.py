"""Running a sweep: handing out the scenarios, and gathering what comes back."""

from collections.abc import Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import suppress
from itertools import chain

import numpy as np

from mvi_cvx._output.progress import ProgressBar
from mvi_cvx._result import Result
from mvi_cvx._runtime.quiet import warn
from mvi_cvx._sweep.chunk import Failure, solve_each
from mvi_cvx._sweep.dispatch import Dispatch, count_workers, is_disconnected
from mvi_cvx._sweep.scenarios import Scenario, assign
from mvi_cvx._sweep.worker import Chunk, Job, WorkerReply
from mvi_cvx._types import Array

# Ctrl-C reaches local workers too; they then hand in what they have.
_GRACE_SECONDS = 1.0
# `wait` does not see a shutdown cancel its futures, so the sweep looks for itself this often.
_POLL_SECONDS = 0.25
# Another machine may round otherwise, but by far less than this.
_AGREEMENT = 1e-9


class SweepRun:
    """Fills `results`. A scenario that Ctrl-C came before stays None."""

    def __init__(self, job: Job, scenarios: Sequence[Scenario], bar: ProgressBar) -> None:
        self._job, self._scenarios, self._bar = job, scenarios, bar
        self.results: list[Result | Failure | None] = [None] * len(scenarios)
        self._evidence: dict[int, Array] = {}
        self._finished = 0
        self._pending: dict[Future[WorkerReply], range] = {}

    def here(self, indices: Sequence[int]) -> None:
        job, chosen = self._job, [self._scenarios[index] for index in indices]
        with suppress(KeyboardInterrupt):
            solves = solve_each(job.model, job.parameters, chosen, job.options)
            for index, result in zip(indices, solves, strict=True):
                self._record(index, result)

    def on(self, executor: Executor, chunk_size: int | None) -> None:
        dispatch = Dispatch(len(self._scenarios), chunk_size, count_workers(executor))
        interrupted = False
        try:
            while dispatch.waiting or self._pending:
                while dispatch.waiting and dispatch.has_room(len(self._pending)):
                    self._submit(executor, dispatch)
                wait(self._pending, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED)
                self._collect_finished(dispatch)
                self._give_up_if_disconnected(executor, dispatch)
        except KeyboardInterrupt:
            interrupted = True
        finally:
            self._wind_up(dispatch)
        doubtful = self._doubtful()
        if doubtful and not interrupted:
            warn(
                f"The workers did not see the swept values in {len(doubtful)} scenarios, which "
                "were solved again here. A function of the model reads a parameter through a "
                "module or a class; let it use a plain name, or a closure.",
                RuntimeWarning,
            )
            self.here(doubtful)

    def _submit(self, executor: Executor, dispatch: Dispatch) -> None:
        indices, carries_model = dispatch.take()
        chunk = Chunk(self._job, self._scenarios[indices.start : indices.stop], carries_model)
        try:
            self._pending[executor.submit(_call, chunk)] = indices
        except Exception as error:
            self._fail(chain(indices, *dispatch.waiting), error)
            dispatch.waiting.clear()

    def _collect_finished(self, dispatch: Dispatch) -> None:
        for future in [future for future in self._pending if future.done()]:
            self._collect(future, self._pending[future], dispatch)
            del self._pending[future]

    def _give_up_if_disconnected(self, executor: Executor, dispatch: Dispatch) -> None:
        if is_disconnected(executor):
            self._fail(chain(*self._pending.values(), *dispatch.waiting), _lost())
            self._pending.clear()
            dispatch.waiting.clear()

    def _record(self, index: int, result: Result | Failure) -> None:
        self.results[index] = result
        self._finished += 1
        self._bar.update(min(self._finished / len(self.results), 1.0))

    def _fail(self, indices: Iterable[int], error: BaseException) -> None:
        if "pickle" in f"{type(error).__name__} {error}".lower():
            error.add_note("Workers get the model, and all that its functions read, as a pickle.")
        failure = Failure.of(error)
        for index in indices:
            self._record(index, failure)

    def _collect(self, future: Future[WorkerReply], indices: range, dispatch: Dispatch) -> None:
        try:
            worker, answers = future.result()
        except Exception as error:
            # After Ctrl-C, a chunk that is lost was stopped and has not failed.
            if not self._job.cancelled:
                self._fail(indices, _lost() if isinstance(error, CancelledError) else error)
            return
        if answers is None:
            dispatch.handed_back(worker, indices)
            return
        dispatch.solved_by(worker)
        for index, (result, evidence) in zip(indices, answers, strict=False):
            if evidence is not None:
                self._evidence[index] = evidence
                result = self._job.model._adopted(result)
            self._record(index, result)

    def _wind_up(self, dispatch: Dispatch) -> None:
        """Take back the chunks that have not started, and wait a moment for the others."""
        self._job.cancelled = True
        with suppress(KeyboardInterrupt):
            running = [future for future in self._pending if not future.cancel()]
            self._job.cancel()
            wait(running, _GRACE_SECONDS)
            self._collect_finished(dispatch)

    def _doubtful(self) -> list[int]:
        """Withdraw the results of any copy of the model that did not behave like the original."""
        withdrawn = {index: self.results[index] for index in sorted(self._evidence)}
        for index in withdrawn:
            self.results[index] = None
        doubtful = []
        try:
            for index, result in withdrawn.items():
                assign(self._job.parameters, self._scenarios[index])
                if isinstance(result, Result) and _agree(
                    self._job.evidence(result), self._evidence.pop(index)
                ):
                    self.results[index] = result
                else:
                    doubtful.append(index)
        except KeyboardInterrupt:
            return []
        return doubtful


def _call(chunk: Chunk) -> WorkerReply:
    return chunk()


def _lost() -> CancelledError:
    return CancelledError("The executor was shut down, or cancelled this scenario.")


def _agree(ours: Array, theirs: Array) -> bool:
    if ours.shape != theirs.shape:
        return False
    if ours.tobytes() == theirs.tobytes():
        return True
    scale = np.abs(ours[np.isfinite(ours)]).max(initial=0.0)
    return bool(np.allclose(ours, theirs, rtol=0, atol=_AGREEMENT * scale, equal_nan=True))
