import os
from importlib.metadata import version

import pytest
from hypothesis import HealthCheck, settings

from tests.oldest import WRONG_IN_CVXPY_1_8, is_from_the_test_itself

IS_OLDEST = version("cvxpy").startswith("1.8.")

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Under `make test-oldest`, skip the tests whose own code needs newer libraries."""
    if not IS_OLDEST:
        return (yield)
    if any(name in item.nodeid for name in WRONG_IN_CVXPY_1_8):
        pytest.skip("CVXPY 1.8's own answer is wrong")
    try:
        return (yield)
    except Exception as error:
        if is_from_the_test_itself(error):
            pytest.skip(f"the test needs newer libraries: {error}")
        raise
