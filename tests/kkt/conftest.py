import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _as_in_a_solve():
    """The steps run with NumPy's floating-point warnings off, and test for what is not finite."""
    with np.errstate(all="ignore"):
        yield
