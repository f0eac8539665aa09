"""Keeping Python's cycle collector out of the reading of a large model."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """For work that makes many lasting objects and little garbage.

    The collector would go through all of them, and the user's model, again and again. Only a caller
    who found it running starts it again, so calls may nest, and overlap in threads.
    """
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()
