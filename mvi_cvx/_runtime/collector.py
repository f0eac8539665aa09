"""Keeping Python's cycle collector out of the reading of a large model."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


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
        gc.disable()
        yield
    finally:
        gc.enable()
