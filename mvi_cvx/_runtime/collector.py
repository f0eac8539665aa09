"""Keeping Python's cycle collector out of the reading of a large model."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from threading import get_ident

# The threads that have stopped the collector.
_stopped_by: set[int] = set()


@contextmanager
def uncollected() -> Iterator[None]:
    """For work that makes many lasting objects and little garbage.

    The collector would go through all of them, and the user's model, again and again. Only a caller
    who found it running stops it, and starts it again. So calls may nest, and overlap in threads.
    """
    if not gc.isenabled():
        yield
        return
    try:
        _stopped_by.add(get_ident())
        gc.disable()
        yield
    finally:
        resume_collector()


def resume_collector() -> None:
    """Start the collector again, if this thread has stopped it."""
    if get_ident() in _stopped_by:
        gc.enable()
        _stopped_by.discard(get_ident())
