"""What `make test-oldest` installs, and the tests whose own code needs something newer.

Run as a script, this prints each requirement of pyproject.toml pinned to its floor.
"""

import re
import tomllib
from pathlib import Path

#: (package, version) -> parts of the names of the tests that need it.
NEEDS = {
    ("cvxpy", "1.9"): [
        # Syntax that earlier versions refuse.
        "cp.nlp.",
        "test_ties_and_rounding_are_no_gain",
        "[2**x]",
        "cp.geo_mean(X",
        "cp.sum_smallest(X, 2, axis=1)",
        "test_a_bound_may_become_infinite_and_finite_again",
        "test_a_parameter_in_the_bounds_attribute",
        # CVXPY's own answer, which these tests compare with, was wrong or missing.
        "signs_and_shapes[n-dimensional power",
        "cp.quantum_rel_entr(",
        "cp.sign(",
        "[quantum_rel_entr(",
        "test_multipliers_are_those_of_cvxpy",
    ],
    ("scipy", "1.15"): ["test_random_compositions_match_cvxpy_and_differences"],
}


def pinned_floors():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["plot"], *extras["dask"]]
    return [re.sub(r"(?:\[.*\])?>=([^,]+).*", r"==\1", each) for each in requirements]


if __name__ == "__main__":
    print(*pinned_floors(), sep="\n")
