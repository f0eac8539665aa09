import os
from importlib.metadata import version

import pytest
from hypothesis import HealthCheck, settings
from packaging.version import Version

from tests.oldest import NEEDS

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


def pytest_collection_modifyitems(items):
    for (package, needed), names in NEEDS.items():
        if Version(version(package)) < Version(needed):
            for item in items:
                if any(name in item.nodeid for name in names):
                    item.add_marker(pytest.mark.skip(reason=f"it needs {package} {needed}"))
