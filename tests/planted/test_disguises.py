"""A model keeps its status and its answer in every disguise."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planted.disguises import DISGUISES, Disguised

#: One structure for each cone, and a g of each kind.
CONES = ["box", "l1_in_polyhedron", "second_order", "exponential", "power", "semidefinite"]


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("structure", CONES)
@settings(max_examples=3)
@given(seed=st.integers(0, 999), variant=st.sampled_from(["strong", "skew", "singular"]))
def test_status_and_answer_do_not_change(structure, disguise, seed, variant):
    made = Disguised(f"{structure}-{variant}", seed, [disguise])
    result = made.solve(max_iter=1_000)
    assert result.solved and not made.fault(result.x)


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("name", ["ball-cubic", "orthant-degenerate"])
def test_nor_with_a_nonlinear_T(name, disguise):
    made = Disguised(name, 0, [disguise])
    result = made.solve(max_iter=1_000)
    assert result.solved and not made.fault(result.x)


@pytest.mark.parametrize("disguise", ["origin", "rounded_zeros", "far_bound"])
def test_nor_by_the_papers_method(disguise):
    made = Disguised("box-strong", 0, [disguise])
    assert not made.fault(made.solve("ripcm").x)


def test_the_judge_refuses_a_point_that_is_slightly_off():
    made = Disguised("ball-strong", 0, DISGUISES)
    x, w = made.solve().x
    assert made.fault((x + 1e-3 * made.unit.max(), w)) and made.fault((x, 1.001 * w))
