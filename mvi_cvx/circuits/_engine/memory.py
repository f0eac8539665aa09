"""Refusing a run whose result would not fit in memory."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mvi_cvx._memory import available_bytes
from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._errors import CircuitError

#: Points are worked on in blocks of about this many values, so that only the result is large.
BLOCK = 200_000
# A result below this many bytes fits wherever Python does, so that the system is not asked.
_SMALL = 10_000_000
_ADVICE = "Report fewer points, with a longer step or a later start."


def table(leading: Array, network: Network) -> Array:
    """Room for the result, with its leading columns filled in."""
    rows, columns = len(leading), leading.shape[1] + len(network.columns)
    if (needed := 8 * rows * columns) > _SMALL and needed > (free := available_bytes()):
        raise CircuitError(
            f"the result, {rows:,} rows of {columns:,} values, needs {needed / 1e6:,.0f} MB of "
            f"memory, and {free / 1e6:,.0f} MB are free. {_ADVICE}"
        )
    result = np.empty((rows, columns))
    result[:, : leading.shape[1]] = leading
    return result


@contextmanager
def guarded() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise CircuitError(f"the run does not fit in memory. {_ADVICE}") from None
