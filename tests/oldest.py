"""What `make test-oldest` installs, and the tests whose own code needs something newer.

Run as a script, this prints each requirement of pyproject.toml pinned to its floor.
"""

import re
import tomllib
import traceback
from pathlib import Path

ROOT = Path(__file__).parents[1]
# CVXPY 1.8 finds the shape of a sum by adding up uninitialised memory, which can warn.
REFUSALS = AttributeError, IndexError, NotImplementedError, RuntimeWarning, TypeError, ValueError
#: Parts of the names of tests that compare with an answer which CVXPY 1.8 itself gets wrong.
WRONG_IN_CVXPY_1_8 = [
    "quantum_relative_entropy",
    "quantum_rel_entr(",
    "cp.sign(",
    "test_multipliers_are_those_of_cvxpy",
    "agree_with_cvxpy[PSD constraint]",
    "agree_with_cvxpy[log determinant in its cone]",
]


def is_from_the_test_itself(error):
    """Whether a library refused the test's own call, such as of an atom that came later."""
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    is_refusal = isinstance(error, REFUSALS)
    return is_refusal and not any(file.is_relative_to(ROOT / "mvi_cvx") for file in files)


def pinned_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["plot"], *extras["dask"]]
    return [re.sub(r"(?:\[.*\])?>=([^,]+).*", r"==\1", each) for each in requirements]


if __name__ == "__main__":
    print(*pinned_floors(), sep="\n")
