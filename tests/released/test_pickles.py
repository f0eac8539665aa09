"""What a released commit pickled loads whole, and gives the figures that it gave then."""

import copy
import json
import pickle
import subprocess
import sys
import tarfile
from functools import cache

import cloudpickle
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
from numpy.lib import NumpyVersion

from tests.released.archives import CASES, path, plain

pytestmark = pytest.mark.skipif(
    not cp.__version__.startswith("1.9."), reason="the pickles hold objects of CVXPY 1.9"
)


@cache
def members(commit):
    with tarfile.open(path(commit)) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


@pytest.fixture(params=CASES)
def read(request):
    return members(request.param).__getitem__


def assert_keeps(new, old, where="", tol=1e-6):
    """`new` has all of `old`; it may have further keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where} lacks {key}"
            assert_keeps(new[key], value, f"{where}/{key}", 1e-3 if key == "simulated" else tol)
    elif isinstance(old, list) and not all(isinstance(each, float) for each in old):
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_keeps(*pair, f"{where}/{index}", tol)
    elif isinstance(old, float | list):
        peak = np.abs(np.nan_to_num(old, posinf=0)).max(initial=0)
        np.testing.assert_allclose(new, old, rtol=0, atol=tol * peak + 1e-7, err_msg=where)
    else:
        assert new == old, where


@pytest.mark.parametrize(("commit", "name"), [(c, name) for c in CASES for name in CASES[c]])
def test_an_old_pickle_works(commit, name):
    read = members(commit).__getitem__
    if name.endswith("by value") and sys.version_info[:2] != (3, 11):
        pytest.skip("it holds the bytecode of Python 3.11")
    if "matrix-free" in name and NumpyVersion(scipy.__version__) >= "1.18.0":
        pytest.skip("SciPy no longer loads its own older pickles of a LinearOperator")
    stored = pickle.loads(read(f"{name}.pickle"))
    for part in stored if type(stored) in (tuple, list) else [stored]:
        assert repr(part) and getattr(part, "_repr_html_", lambda: "none")()
    again = pickle.loads(cloudpickle.dumps(copy.deepcopy(stored)))
    assert type(again) is type(stored)
    new, old = plain(CASES[commit][name][1](stored)), json.loads(read(f"{name}.json"))
    if name.startswith("problem, power"):
        # x >= -1 repeats the domain of g, so its multiplier is not unique.
        for key in old:
            del new[key]["multipliers"][1], old[key]["multipliers"][1]
    assert_keeps(new, old)
    plt.close("all")


def test_an_old_prox_works_in_a_process_that_has_imported_nothing(read):
    """There CVXPY's ids begin again, and would collide with those in the pickle."""
    program = (
        "import pickle, sys; prox, _, v = pickle.load(sys.stdin.buffer); import cvxpy;"
        "assert cvxpy.Variable().id > _.id; print(prox(v, 0.5).tolist())"
    )
    stored = read("prox, polyhedron.pickle")
    done = subprocess.run([sys.executable, "-c", program], input=stored, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert_keeps(json.loads(done.stdout), json.loads(read("prox, polyhedron.json"))["first"])
