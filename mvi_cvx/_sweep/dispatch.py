"""Which chunk goes to the executor next, and whether the model goes with it.

An executor cannot address its workers. So the first chunks, one for each worker, carry the model,
and the rest only name it. A worker that lacks it hands its chunk back, and the next one carries it.
"""

from collections import deque
from collections.abc import Hashable
from concurrent.futures import Executor

# Enough chunks to even out the load, and short enough that little is lost with one.
_CHUNKS_PER_WORKER = 8
_LONGEST_CHUNK = 250
# For an executor that does not tell its size. Further workers are counted as they answer.
_ASSUMED_WORKERS = 8


def count_workers(executor: Executor) -> int | None:
    """The size of a pool or of a Dask cluster, which neither makes public. None if unknown."""
    client = getattr(executor, "_client", None)
    if client is not None and hasattr(client, "nthreads"):
        # The threads of one Dask worker take turns on its model, so they count as one.
        return len(client.nthreads()) or None
    return getattr(executor, "_max_workers", None)


def is_disconnected(executor: Executor) -> bool:
    """Whether a Dask client has been closed, which leaves its executor's futures pending."""
    return getattr(getattr(executor, "_client", None), "status", None) == "closed"


class Dispatch:
    def __init__(self, count: int, chunk_size: int | None, workers: int | None) -> None:
        self._expected = workers or _ASSUMED_WORKERS
        size = chunk_size or min(count // (_CHUNKS_PER_WORKER * self._expected) + 1, _LONGEST_CHUNK)
        #: The scenarios of each chunk that is still to be sent.
        self.waiting = deque(range(count)[start : start + size] for start in range(0, count, size))
        self._has_model: dict[Hashable, bool] = {}
        #: The workers for which no copy is on its way; numbers stand for those not yet heard from.
        self._owed: set[Hashable] = set(range(workers or 1))
        #: The order in which the chunks, and the last copy meant for each worker, were sent.
        self._chunk_sent: dict[range, int] = {}
        self._copy_sent: dict[Hashable, int] = {}
        self._sent = 0

    def has_room(self, under_way: int) -> bool:
        """While a worker may lack the model, no chunks queue, so that a copy finds the idle one."""
        workers = max(self._expected, len(self._has_model))
        all_served = sum(self._has_model.values()) == workers
        return under_way < workers * (_CHUNKS_PER_WORKER if all_served else 1)

    def take(self) -> tuple[range, bool]:
        """The next chunk's scenarios, and whether it carries the model."""
        indices, carries_model = self.waiting.popleft(), bool(self._owed)
        self._sent += 1
        self._chunk_sent[indices] = self._sent
        if carries_model:
            self._copy_sent[self._owed.pop()] = self._sent
        return indices, carries_model

    def solved_by(self, worker: Hashable) -> None:
        self._has_model[worker] = True
        self._owed.discard(worker)

    def handed_back(self, worker: Hashable, indices: range) -> None:
        self._has_model[worker] = False
        if self._chunk_sent[indices] > self._copy_sent.get(worker, 0):
            self._owed.add(worker)  # Any copy that was meant for it has gone to another.
        self.waiting.appendleft(indices)
