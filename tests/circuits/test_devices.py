"""Coupled and active devices against their closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq

from mvi_cvx.circuits import Circuit, CircuitError, PiecewiseLinear, Pulse, Sine

INPUTS = np.linspace(-10, 10, 41)
THERMAL = 0.025864917


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def driven(value=0.0):
    circuit = Circuit()
    circuit.voltage_source("U", "in", 0, value)
    return circuit


def test_the_four_controlled_sources():
    circuit = driven(2)
    circuit.current_controlled_current_source("F", 0, "f", "R", 5)
    circuit.current_controlled_voltage_source("H", "h", 0, "U", 7)
    circuit.voltage_controlled_voltage_source("E", "e", 0, "in", 0, -3)
    circuit.voltage_controlled_current_source("G", "g", 0, 0, "in", 0.25)
    circuit.resistor("R", "in", 0, 10)
    for node in "efgh":
        circuit.resistor(f"R{node}", node, 0, 4)
    point = circuit.operating_point()
    close([point.voltage(node) for node in "efgh"], [-6, 4, 2, -1.4], 1e-12)
    close([point.current(name) for name in "EFGH"], [1.5, 1, -0.5, 0.35], 1e-12)


@pytest.mark.parametrize("ratio", [0.1, -3])
def test_a_transformer_scales_voltage_and_reflects_its_load(ratio):
    circuit = driven()
    circuit.diode("D", "in", "p")
    circuit.transformer("T", "p", 0, "s", 0, ratio)
    circuit.resistor("R", "s", 0, 50)
    traces = circuit.dc_sweep("U", INPUTS)
    close(traces["v(s)"], ratio * np.maximum(INPUTS, 0))
    close(traces["i(t)"], ratio**2 * np.maximum(INPUTS, 0) / 50)
    close(traces["i(t:s)"], -traces["i(r)"])


def test_a_transformer_feeds_a_peak_detector_through_ideal_diodes():
    circuit = driven(Sine(100, 50))
    for k, ratio in enumerate([0.1, -0.1]):
        circuit.transformer(f"T{k}", "in", 0, f"s{k}", 0, ratio)
        circuit.diode(f"D{k}", f"s{k}", "out")
    circuit.capacitor("C", "out", 0, 1e-3)
    traces = circuit.transient(3e-4, 0.03)
    close(traces["v(out)"], 10 * np.sin(100 * np.pi * np.minimum(traces["time"], 0.005)), 1e-4)


@pytest.mark.parametrize("coupling", [0.5, -0.999, 1 - 1e-9, 1])
def test_a_step_across_coupled_inductors(coupling):
    circuit = driven(1.0)
    circuit.couple("K", "L1", "L2", coupling)
    circuit.inductor("L1", "in", 0, 1e-3)
    circuit.inductor("L2", "out", 0, 4e-3)
    circuit.resistor("R", "out", 0, 10)
    traces = circuit.transient(2e-5, 1e-3, uic=True)
    time, leakage = traces["time"][1:], 4e-3 * (1 - coupling**2) + 1e-30
    out = 2 * coupling * (1 - np.exp(-10 * time / leakage))
    close(traces["v(out)"][1:], out, 2e-5)
    close(traces["i(l1)"][1:], 1e3 * time + 2 * coupling * out / 10, 2e-5)


def test_three_windings_on_one_core_keep_their_turns_ratios():
    circuit = driven(Sine(10, 1e3))
    for k, turns in enumerate([1, 2, 3]):
        circuit.inductor(f"L{k}", ["in", "a", "b"][k], 0, 1e-3 * turns**2)
        circuit.couple(f"K{k}", f"L{k}", f"L{(k + 1) % 3}", 1)
    circuit.resistor("Ra", "a", 0, 10)
    circuit.diode("D", "b", "out")
    circuit.resistor("Rb", "out", 0, 10)
    traces = circuit.transient(1e-5, 2e-3)
    close(traces["v(a)"], 2 * traces["v(in)"])
    close(traces["v(out)"], 3 * np.maximum(traces["v(in)"], 0))


def converter(duty):
    circuit = driven(12)
    circuit.voltage_source("G", "gate", 0, Pulse(0, 1, width=duty * 1e-5, period=1e-5))
    return circuit


@pytest.mark.parametrize("synchronous", [False, True])
def test_a_buck_converter_gives_its_duty_ratio(synchronous):
    circuit = converter(0.35)
    circuit.switch("S", "in", "sw", "gate", 0, threshold=0.5)
    if synchronous:
        circuit.switch("S2", 0, "sw", 0, "gate", threshold=-0.5)
    else:
        circuit.diode("D", 0, "sw")
    circuit.inductor("L", "sw", "out", 4e-5)
    circuit.capacitor("C", "out", 0, 1e-5)
    circuit.resistor("R", "out", 0, 1)
    traces = circuit.transient(1e-7, 5e-4, start=4.9e-4)
    close(traces["v(out)"][1:].mean(), 0.35 * 12, 1e-5)


def test_a_boost_converter_empties_its_inductor_in_each_cycle():
    circuit = converter(0.3)
    circuit.inductor("L", "in", "sw", 1e-5)
    circuit.switch("S", "sw", 0, "gate", 0, threshold=0.5)
    circuit.diode("D", "sw", "out")
    circuit.voltage_source("B", "out", 0, 30)
    traces = circuit.transient(7e-8, 3e-5, uic=True)
    phase = traces["time"] % 1e-5
    close(traces["i(l)"], np.maximum(np.minimum(1.2e6 * phase, 9 - 1.8e6 * phase), 0), 1e-7)


def test_a_flyback_converter_hands_over_all_its_energy():
    circuit = converter(0.25)
    circuit.inductor("Lp", "in", "sw", 1e-5)
    circuit.inductor("Ls", 0, "s", 4e-5)
    circuit.couple("K", "Lp", "Ls", 1)
    circuit.switch("S", "sw", 0, "gate", 0, threshold=0.5)
    circuit.diode("D", "s", "out")
    circuit.capacitor("C", "out", 0, 1e-7)
    traces = circuit.transient(1e-5, 1e-4, uic=True)
    close(1e-7 * traces["v(out)"] ** 2, 1e-5 * 3.0**2 * np.arange(11), 1e-8)


def test_a_switch_acts_at_the_instant_of_each_threshold():
    circuit = driven(Sine(2, 1))
    circuit.current_source("I", 0, "a", 1)
    circuit.switch("S", "a", 0, "in", 0, threshold=0.5, hysteresis=0.7)
    circuit.diode("D", "a", "clock")
    circuit.capacitor("C", "clock", 0, 1)
    closed = (np.pi + np.arcsin(0.1) - np.arcsin(0.6)) / (2 * np.pi)
    close(circuit.transient(1, 3, uic=True)["v(clock)"], np.arange(4) * (1 - closed), 1e-7)


def test_a_switch_that_empties_its_own_control_oscillates():
    circuit = Circuit()
    circuit.current_source("I", 0, "a", 1)
    circuit.capacitor("C", "a", 0, 1)
    circuit.switch("S", "a", 0, "a", 0, threshold=0.6, hysteresis=0.4)
    traces = circuit.transient(0.37, 5.5, uic=True)
    close(traces["v(a)"], traces["time"] % 1, 1e-7)
    circuit.resistor("R", "a", 0, 10)
    with pytest.raises(CircuitError, match="S can be neither open nor closed"):
        circuit.operating_point()


@pytest.mark.parametrize("closed", [False, True])
def test_a_switch_remembers_within_a_sweep(closed):
    circuit = driven()
    circuit.voltage_source("V", "a", 0, 1)
    circuit.switch("S", "a", "out", "in", 0, hysteresis=1, on_resistance=3, closed=closed)
    circuit.resistor("R", "out", 0, 1)
    traces = circuit.dc_sweep("U", [0, 2, 0, -0.9, -1.1, 0.9])
    close(4 * traces["v(out)"], [closed, 1, 1, 1, 0, 0])


@pytest.mark.parametrize("gain", [np.inf, 50])
def test_an_inverting_amplifier_saturates(gain):
    circuit = driven()
    circuit.resistor("R1", "in", "n", 1e3)
    circuit.resistor("R2", "n", "out", 3e3)
    circuit.op_amp("A", 0, "n", "out", low=-9, high=12, gain=gain)
    expected = np.clip(-3 * INPUTS / (1 + 4 / gain), -9, 12)
    close(circuit.dc_sweep("U", INPUTS)["v(out)"], expected)


def test_a_precision_rectifier_loses_no_drop():
    circuit = driven(Sine(0.1, 1e3))
    circuit.op_amp("A", "in", "out", "drive", low=-15, high=15)
    circuit.diode("D", "drive", "out", forward_voltage=0.7)
    circuit.resistor("R", "out", 0, 1e4)
    traces = circuit.transient(7e-6, 3e-3)
    close(traces["v(out)"], np.maximum(traces["v(in)"], 0), 1e-10)


def schmitt_trigger(circuit, node):
    circuit.op_amp("A", "p", node, "out", low=-8, high=12)
    circuit.resistor("R1", "out", "p", 3e3)
    circuit.resistor("R2", "p", 0, 1e3)
    return circuit


def test_a_comparator_has_its_two_thresholds():
    circuit = schmitt_trigger(driven(PiecewiseLinear([(0, -5), (10, 5), (20, -5)])), "in")
    inputs = [-5, 2.999, 3.001, 0, -1.999, -2.001, 0]
    close(circuit.dc_sweep("U", inputs)["v(out)"], [12, 12, -8, -8, -8, 12, 12])
    traces = circuit.transient(0.0137, 20)
    close(traces["v(out)"], np.where((traces["time"] > 8) & (traces["time"] < 17), -8, 12))
    assert circuit.dc_sweep("U", [0])["v(out)"].round(8) in (-8, 12)
    for rail in (-8, 12):
        close(circuit.dc_sweep("U", [0], guess={"out": rail})["v(out)"], rail)


def test_a_relaxation_oscillator_has_its_period():
    circuit = schmitt_trigger(Circuit(), "c")
    circuit.resistor("R", "out", "c", 1e3)
    circuit.capacitor("C", "c", 0, 1e-3, initial=-2.5)
    first, period = np.log(14.5 / 9), np.log(11 / 6) + np.log(14 / 9)
    traces = circuit.transient(period, first + 5 * period, start=first, uic=True)
    close(traces["v(c)"], 3, 1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_ideal_transistor_cuts_off_amplifies_and_saturates(sign):
    circuit = driven()
    circuit.voltage_source("VCC", "cc", 0, 10 * sign)
    circuit.resistor("RB", "in", "b", 2e4)
    circuit.resistor("RC", "cc", "c", 1e3)
    polarity = "npn" if sign > 0 else "pnp"
    circuit.transistor("Q", "c", "b", 0, polarity=polarity, forward_gain=50, forward_voltage=0.6)
    traces = circuit.dc_sweep("U", sign * INPUTS)
    base = np.maximum(INPUTS - 0.6, 0) / 2e4
    close(sign * traces["i(q:b)"], base, 1e-12)
    close(sign * traces["v(c)"], np.maximum(10 - 5e4 * base, 0))
    close(traces["i(q)"], traces["i(rc)"], 1e-12)
    close(traces["i(q)"] + traces["i(q:b)"] + traces["i(q:e)"], 0, 1e-12)


def test_an_ebers_moll_transistor_saturates_at_its_textbook_voltage():
    circuit = Circuit(gmin=0)
    circuit.current_source("IB", 0, "b", 1e-4)
    circuit.current_source("IC", 0, "c", 1e-3)
    circuit.gummel_poon_transistor("Q", "c", "b", 0, BF=100, BR=2)
    expected = THERMAL * np.log((1 + 11 / 2) / (1 - 10 / 100))
    close(circuit.operating_point()["v(c)"], expected)


def test_a_latch_rests_where_it_is_guessed_to():
    circuit = driven(5)
    for own, other in ("ab", "ba"):
        circuit.resistor(f"RC{own}", "in", own, 1e3)
        circuit.resistor(f"RB{own}", other, f"base{own}", 1e4)
        circuit.gummel_poon_transistor(f"Q{own}", own, f"base{own}", 0)
    for high, low in ("ab", "ba"):
        point = circuit.operating_point(guess={high: 5, low: 0})
        assert point.voltage(high) > 4.5
        assert point.voltage(low) < 0.1


def test_a_depletion_layer_holds_the_charge_that_it_is_given():
    circuit = Circuit()
    circuit.current_source("I", 0, "k", 1e-3)
    circuit.shockley_diode("D", 0, "k", junction_capacitance=1e-9, junction_potential=0.8)
    traces = circuit.transient(2e-7, 5e-6, uic=True)
    close(traces["v(k)"], 0.8 * ((1 + 1e6 * traces["time"] / 1.6) ** 2 - 1), 1e-5)
    close(traces["i(d)"], -1e-3, 1e-10)


def test_a_diode_recovers_after_its_storage_time():
    circuit = driven(Pulse(1000, -500))
    circuit.resistor("R", "in", "a", 1e5)
    circuit.shockley_diode("D", "a", 0, transit_time=1e-6, junction_capacitance=1e-15)
    traces = circuit.transient(2e-9, 2e-6)
    assert traces["time"][traces["v(a)"] > 0][-1] == pytest.approx(1e-6 * np.log(3), abs=4e-9)


@pytest.mark.parametrize("temperature", [-40, 27, 125])
def test_high_injection_at_any_temperature(temperature):
    circuit = Circuit(temperature=temperature)
    circuit.current_source("I", 0, "a", 1)
    circuit.shockley_diode("D", "a", 0, emission=2, knee_current=0.05)
    ratio = (temperature + 273.15) / 300.15
    thermal = 2 * THERMAL * ratio
    saturation = 1e-14 * ratio**1.5 * np.exp((ratio - 1) * 1.11 / thermal)
    ideal = brentq(lambda i: i / (1 + np.sqrt(i / 0.05)) - 1, 1, 100)
    close(circuit.operating_point()["v(a)"], thermal * np.log1p(ideal / saturation), 1e-7)


@pytest.mark.parametrize("softness", [1, 8])
def test_a_zener_carries_its_rated_current_at_its_rated_voltage(softness):
    circuit = Circuit()
    circuit.current_source("I", 0, "k", 5e-3)
    circuit.shockley_diode(
        "D", 0, "k", breakdown_voltage=3.3, breakdown_current=5e-3, breakdown_emission=softness
    )
    close(circuit.operating_point()["v(k)"], 3.3, 1e-7)


def test_shunts_and_gmin_and_a_guess_under_uic():
    circuit = Circuit(shunt_resistance=2e6, gmin=5e-7)
    circuit.voltage_source("U", "in", 0, 10)
    circuit.resistor("R", "in", "a", 1e6)
    circuit.shockley_diode("D", 0, "a", saturation_current=1e-20)
    close(circuit.operating_point()["v(a)"], 5)
    circuit.shunt_capacitance = 2e-6
    traces = circuit.transient(0.5, 2, guess={"a": 8}, uic=True)
    close(traces["v(a)"], 5 + 3 * np.exp(-traces["time"]), 1e-5)
    assert list(traces) == ["time", "v(in)", "v(a)", "i(u)", "i(r)", "i(d)"]


def three_windings(circuit):
    for k in range(3):
        circuit.inductor(f"L{k}", k + 1, 0, 1)
    circuit.couple("K1", "L0", "L1", 1)
    circuit.couple("K2", "L0", "L2", 1)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda c: c.couple("K", "L1", "L2", 1.01), "K: the coupling must be between -1 and 1"),
        (lambda c: c.couple("K", "L1", "l1", 1), "K: L1 cannot be coupled to itself"),
        (lambda c: c.couple("K", "U", "L2", 1), "K: there is no inductor"),
        (three_windings, "the couplings K1, K2 cannot hold together"),
        (lambda c: c.current_controlled_current_source("F", "in", 0, "V9", 1), "no element v9"),
        (lambda c: c.switch("S", "in", 0, "typo", 0), "nothing connects node typo .* S"),
        (lambda c: c.switch("S", "in", 0, "in", 0), "loop U, S .* closed ideal switch"),
        (lambda c: c.switch("S", "in", 0, "in", 0, hysteresis=-1), "hysteresis is negative"),
        (lambda c: c.op_amp("A", "in", 0, "out"), "each op-amp has rails or negative feedback"),
        (lambda c: c.op_amp("A", "in", 0, "out", low=1, high=1), "low rail"),
        (lambda c: c.transformer("T", "in", 0, 0, 0, 2), "no solution .* is shorted"),
        (lambda c: c.transistor("Q", "in", "in", 0), "U is shorted by the ideal diode Q"),
        (lambda c: c.transistor("Q", "in", 0, 0, polarity="n"), "'npn' or 'pnp'"),
        (lambda c: c.gummel_poon_transistor("Q", "in", 0, 0, beta=9), "no parameter beta"),
        (lambda c: c.gummel_poon_transistor("Q", "in", 0, 0, IS=0), "Q: IS must be positive"),
        (lambda c: setattr(c, "temperature", -300), "not above absolute zero"),
        (lambda c: c.operating_point(guess={"z": 1}), "z, which is not a node"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_devices(action, message):
    circuit = driven(5)
    with pytest.raises(CircuitError, match=message):
        action(circuit)
        circuit.operating_point()
