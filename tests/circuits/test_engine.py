"""Hard operating points, large circuits, the record of the steps, and random switching circuits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvi_cvx.circuits import Circuit, CircuitError, Pulse, Sine
from mvi_cvx.circuits._engine import condensed, memory, recorder

THERMAL = 0.025864917


def close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def test_an_amplifier_of_eleven_transistors_finds_its_operating_point():
    circuit = Circuit()
    for name, value in (("p", 15), ("m", -15), ("in", 0.5)):
        circuit.voltage_source(f"V{name}", name, 0, value)
    npn = ["b b m", "t b m", "c1 f t", "c2 in t", "h h k", "l b m", "p h out"]
    pnp = ["c1 c1 p", "c2 c1 p", "h c2 p", "l l k"]
    for k, nodes in enumerate([*npn, *pnp]):
        polarity = "npn" if nodes in npn else "pnp"
        circuit.gummel_poon_transistor(f"Q{k}", *nodes.split(), polarity=polarity, VAF=80, RB=10)
    for k, part in enumerate(
        [("p", "b", 3e4), ("out", "m", 5e3), ("out", "f", 9e3), ("f", 0, 1e3)]
    ):
        circuit.resistor(f"R{k}", *part)
    close(circuit.operating_point()["v(out)"], 5, 0.1)


@pytest.mark.parametrize("charges", [{}, {"CJE": 1e-11, "CJC": 1e-11, "TF": 1e-9}])
def test_a_transistor_trigger_switches_where_its_sweeps_do(charges):
    circuit = Circuit()
    circuit.voltage_source("V", "p", 0, 12)
    circuit.voltage_source("U", "in", 0, Sine(3, 1, offset=3, phase=-90))
    circuit.gummel_poon_transistor("Q1", "c", "in", "e", RB=1e3, **charges)
    circuit.gummel_poon_transistor("Q2", "out", "b", "e", **charges)
    parts = [("p", "c", 4700), ("p", "out", 2200), ("c", "b", 1e4), ("b", 0, 1e4), ("e", 0, 470)]
    for k, part in enumerate(parts):
        circuit.resistor(f"R{k}", *part)
    traces = circuit.transient(0.02, 1)
    close(traces["v(out)"], circuit.dc_sweep("U", traces["v(in)"])["v(out)"], 1e-3)
    assert np.abs(traces["v(out)"] - traces["v(out)"][::-1]).max() > 5


def test_a_long_chain_of_junctions_obeys_its_law():
    circuit = Circuit(gmin=0)
    circuit.voltage_source("V", 1, 0, 60)
    for k in range(1, 301):
        circuit.shockley_diode(f"D{k}", k, k + 1)
        circuit.resistor(f"R{k}", k + 1, 0, 1e5)
    point = circuit.operating_point()
    for k in (1, 50, 100, 300):
        current = 1e-14 * np.expm1(point.voltage(k, k + 1) / THERMAL)
        assert point.current(f"D{k}") == pytest.approx(current, rel=1e-5, abs=1e-20)


def test_sparse_steps_agree_with_condensed_ones(monkeypatch):
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, 12)
    circuit.voltage_source("G", "gate", 0, Pulse(0, 1, rise=1e-8, width=4e-6, period=1e-5))
    circuit.switch("S", "in", "sw", "gate", 0, threshold=0.5, on_resistance=0.1)
    circuit.shockley_diode("D", 0, "sw", junction_capacitance=1e-10, transit_time=1e-8)
    circuit.inductor("L", "sw", "out", 1e-4)
    circuit.resistor("R", "out", 0, 5)
    small = circuit.transient(3e-7, 3.2e-5)
    monkeypatch.setattr(condensed, "_MOST_PORTS", 0)
    large = circuit.transient(3e-7, 3.2e-5)
    for name in ("v(sw)", "i(l)", "i(d)"):
        close(large[name], small[name], 1e-4)


def test_a_thinned_record_keeps_the_extremes_of_a_self_oscillating_converter(monkeypatch):
    monkeypatch.setattr(recorder, "_MOST_VALUES", 0)
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, 12)
    circuit.switch("S", "in", "sw", 0, "out", threshold=-5, hysteresis=0.01)
    circuit.diode("D", 0, "sw")
    circuit.inductor("L", "sw", "out", 1e-4)
    circuit.resistor("R", "out", 0, 5)
    traces = circuit.transient(1e-5, 4e-5, start=2e-5, uic=True)
    steps = dict(zip(traces, traces._steps.T, strict=True))
    assert len(steps["time"]) <= 400
    assert (np.diff(steps["time"]) >= 0).all()
    close([steps["v(out)"].min(), steps["v(out)"].max()], [4.99, 5.01], 1e-8)


def test_a_switch_that_would_chatter_is_named():
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, 12)
    circuit.switch("S", "in", "out", 0, "out", threshold=-5, on_resistance=10)
    circuit.capacitor("C", "out", 0, 1e-4)
    circuit.resistor("R", "out", 0, 40)
    with pytest.raises(CircuitError, match="If S chatters, give it some hysteresis"):
        circuit.transient(1e-4, 5e-3, uic=True)


def test_a_result_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e7)
    circuit = Circuit()
    circuit.voltage_source("V", "a", 0, 1)
    circuit.resistor("R", "a", 0, 1)
    with pytest.raises(CircuitError, match="needs 32 MB of memory, and 20 MB are free"):
        circuit.transient(1e-6, 1)


@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1))
def test_every_row_of_a_switching_circuit_obeys_every_law(seed):
    random = np.random.default_rng(seed)
    nodes = int(random.integers(3, 7))
    circuit = Circuit()
    circuit.voltage_source(
        "V", 1, 0, Sine(10, 1e3, phase=random.uniform(0, 360)), series_resistance=9
    )
    circuit.voltage_source("G", "gate", 0, Pulse(0, 1, delay=5.1e-5, width=1.3e-4, period=3.1e-4))
    ends = [(k, int(random.integers(k))) for k in range(2, nodes)]
    ends += [random.choice(nodes, 2, replace=False).tolist() for _ in range(nodes)]
    parts = [(f"{random.choice(list('rcldjst'))}{k}", a, b) for k, (a, b) in enumerate(ends)]
    for name, a, b in parts:
        match name[0]:
            case "r":
                circuit.resistor(name, a, b, 10 ** random.uniform(0, 6))
            case "c":
                circuit.capacitor(name, a, b, 10 ** random.uniform(-8, -4))
            case "l":
                circuit.inductor(name, a, b, 10 ** random.uniform(-3, 0), series_resistance=1)
            case "d":
                circuit.diode(name, a, b, forward_voltage=0.7)
            case "j":
                circuit.shockley_diode(name, a, b, series_resistance=1)
            case "s":
                circuit.switch(name, a, b, "gate", 0, threshold=0.5)
            case "t":
                circuit.transformer(name, a, b, name, 0, 2)
                circuit.resistor(f"load{name}", name, 0, 400)
    traces = circuit.transient(4.7e-5, 1e-3)
    balance = np.zeros((nodes, len(traces["time"])))
    balance[1] = traces["i(v)"]
    closed = traces["v(gate)"] > 0.5
    for name, a, b in parts:
        u, i = traces.voltage(a, b), traces.current(name)
        balance[a] += i
        balance[b] -= i
        if name[0] == "d":
            close(np.minimum(0.7 - u, i), 0, 1e-8)
        elif name[0] == "j":
            law = 1e-14 * np.expm1((u - i) / THERMAL) + 1e-12 * u
            np.testing.assert_allclose(i, law, rtol=1e-4, atol=1e-11)
        elif name[0] == "s":
            close(np.where(closed, u, i), 0, 1e-9)
        elif name[0] == "t":
            close(100 * i, u, 1e-8)
    close(balance[1:], 0, 1e-9)


def test_a_diode_that_cuts_off_an_inductor_leaves_no_false_spike_in_the_steps():
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, Sine(20, 1e3))
    circuit.inductor("L", "in", "a", 5e-3)
    circuit.shockley_diode("D", "a", "out")
    circuit.resistor("leak", "a", 0, 1e7)
    circuit.voltage_source("battery", "out", 0, 1)
    traces = circuit.transient(3e-4, 1e-2)
    steps = dict(zip(traces, traces._steps.T, strict=True))
    # Once the diode is off, the anode follows the source.
    off = steps["v(a)"] < 0
    assert off.any()
    assert (steps["v(a)"][off] > steps["v(in)"][off] - 0.1).all()


def test_the_steps_do_not_swing_past_a_fast_transient():
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, Sine(30, 50))
    circuit.diode("D", "in", "k")
    circuit.resistor("leak", "k", 0, 1e6)
    circuit.inductor("L", "k", "out", 0.024, series_resistance=0.5)
    circuit.capacitor("C", "out", 0, 2.5e-4)
    traces = circuit.transient(2.7e-3, 0.02)
    peaks = dict(zip(traces, traces._steps.max(axis=0), strict=True))
    # Once the diode is off, its cathode rises to the capacitor's voltage, and no further.
    assert peaks["v(k)"] == pytest.approx(peaks["v(out)"], rel=5e-3)
