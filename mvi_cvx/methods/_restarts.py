"""Restarts, which turn a 1/k rate into a linear one wherever the problem allows it."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate

#: A run without restarts. Each iterate comes with the norm of an element of (T + ∂g + N_C) x.
Epoch: TypeAlias = Iterator[tuple[Iterate, float]]

# At a 1/k rate a fall to this fraction costs 1/fraction steps, and the total is least near 1/e.
_DECAY = 0.3


def restarted(epoch: Callable[[Array], Epoch], x: Array, restart: bool) -> Iterator[Iterate]:
    """Run `epoch` from x, and again from the last iterate when it ends or the residual falls."""
    while True:
        for length, (iterate, residual) in enumerate(epoch(x)):
            yield iterate
            if length == 0:
                target = _DECAY * residual
            elif restart and residual <= target:
                break
        x = iterate.x
