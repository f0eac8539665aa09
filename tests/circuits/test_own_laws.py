"""A user's convex law, against the conditions that define it and against built-in diodes."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from mvi_cvx.circuits import Circuit, CircuitError, Sine

INPUTS = np.array([-10, 0.2, -3, 0, 4, -0.4, 1, 10])
THERMAL = 0.025864917


def close(actual, expected, tolerance=1e-7):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def argument(of, **law):
    """The law's argument for each input, behind one ohm."""
    circuit = Circuit()
    circuit.voltage_source("U", "in", 0, 0)
    circuit.resistor("R", "in", "out", 1)
    circuit.device("X", "out", 0, of=of, **law)
    return circuit.dc_sweep("U", INPUTS)["i(x)" if of == "current" else "v(out)"]


@pytest.mark.parametrize("of", ["current", "voltage"])
@pytest.mark.parametrize(
    ("potential", "slope", "domain"),
    [
        (lambda s: cp.huber(s, 0.5), lambda s: 2 * np.clip(s, -0.5, 0.5), (-20, 20)),
        (lambda s: cp.logistic(50 * s), lambda s: 25 + 25 * np.tanh(25 * s), (-70, 20)),
        (lambda s: -cp.log(1 - s) - cp.log(2 + s), lambda s: 1 / (1 - s) - 1 / (2 + s), (-2, 1)),
        (lambda s: cp.abs(s) ** 1.5, lambda s: 1.5 * np.sign(s) * abs(s) ** 0.5, (-20, 20)),
        (lambda s: cp.abs(s - 0.3) + cp.exp(s), lambda s: np.sign(s - 0.3) + np.exp(s), (-20, 9)),
    ],
    ids=["flat ends", "saturating", "barriers", "steep", "kinked and curved"],
)
def test_a_law_meets_its_load_line(of, potential, slope, domain):
    low, high = domain[0] + 1e-9, domain[1] - 1e-9
    expected = [brentq(lambda s, u=u: s + slope(s) - u, low, high, xtol=1e-12) for u in INPUTS]
    close(argument(of, potential=potential), expected)


@settings(max_examples=15)
@given(
    st.sampled_from(["current", "voltage"]),
    st.lists(st.tuples(st.integers(-30, 30), st.integers(1, 20)), min_size=1, max_size=4),
    st.integers(-50, 10),
)
def test_kinks_and_bounds_are_exact(of, kinks, low):
    at, weights = np.array(kinks).T / 10
    found = argument(
        of,
        potential=lambda s: weights @ cp.abs(s - at),
        constraints=lambda s: [s >= low / 10, s <= 2],
    )
    expected = [
        brentq(lambda s, u=u: s + weights @ np.sign(s - at) - u, -30, 30, xtol=1e-13)
        for u in INPUTS
    ]
    close(found, np.clip(expected, low / 10, 2), 1e-10)


@pytest.mark.parametrize("of", ["current", "voltage"])
def test_limits_in_any_form(of):
    close(argument(of, constraints=lambda s: [s == 0.25]), 0.25)
    close(argument(of, constraints=lambda s: [(s - 1) ** 2 <= 4]), np.clip(INPUTS, -1, 3))
    indicator = cp.transforms.indicator
    close(argument(of, potential=lambda s: s + indicator([s >= 0])), np.maximum(INPUTS - 1, 0))
    with pytest.raises(CircuitError, match=r"^X: "):
        argument(of, constraints=lambda s: [s >= 1, s <= 0])


def test_a_flat_law_at_rest():
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, 0)
    circuit.device("D", "in", "out", lambda v: 1e-3 * cp.power(cp.pos(v), 2.5), of="voltage")
    circuit.resistor("R", "out", 0, 1e3)
    close(list(circuit.operating_point().values()), 0, 1e-15)


def test_an_exponential_law_rectifies_as_a_shockley_diode_does():
    def rectified(add):
        circuit = Circuit()
        circuit.voltage_source("V", "in", 0, Sine(10, 50))
        add(circuit)
        circuit.capacitor("C", "out", 0, 1e-4)
        circuit.resistor("R", "out", 0, 1e3)
        return circuit.transient(3e-4, 0.03, tol=1e-7)["v(out)"]

    def law(v):
        return 1e-14 * (THERMAL * cp.exp(v / THERMAL) - v)

    own = rectified(lambda c: c.device("D", "in", "out", law, of="voltage"))
    close(own, rectified(lambda c: c.shockley_diode("D", "in", "out")), 1e-5)
