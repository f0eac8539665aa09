"""Periodic solutions, runs that go on from others, and what their steps add up to."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvi_cvx.circuits import (
    Circuit,
    CircuitError,
    PiecewiseLinear,
    Pulse,
    Sine,
    StabilityWarning,
    Traces,
    parse_netlist,
    read_netlist,
)
from mvi_cvx.circuits._engine import condensed
from mvi_cvx.circuits._engine.orbits import Orbits

pytestmark = pytest.mark.filterwarnings("error::mvi_cvx.circuits.NetlistWarning")
HERE = Path(__file__).parent
REFERENCES = (HERE / "references" / "periodic.csv").read_text().splitlines()[2:]
PERIODS = {"rectifier": 0.02, "multiplier": 1e-3}
IDEAL = ".model d D(Ron=0 Vfwd=0)"


def read(lines):
    return parse_netlist("title\n" + lines.replace("|", "\n")).circuit


def low_pass(drive, seconds=1e-3):
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, drive)
    circuit.resistor("R", "in", "out", 1e3)
    circuit.capacitor("C", "out", 0, seconds / 1e3)
    return circuit


def buck(load, capacitance=1e-4):
    circuit = Circuit()
    circuit.voltage_source("Vin", "in", 0, 24)
    circuit.voltage_source("Vg", "g", 0, Pulse(0, 1, width=5e-6, period=1e-5))
    circuit.switch("S", "in", "sw", "g", 0)
    circuit.diode("D", 0, "sw")
    circuit.inductor("L", "sw", "out", 1e-4)
    circuit.capacitor("C", "out", 0, capacitance)
    circuit.resistor("R", "out", 0, load)
    return circuit


@pytest.fixture
def periods_run(monkeypatch):
    runs, run = [], Orbits.from_point
    monkeypatch.setattr(Orbits, "from_point", lambda *given: runs.append(1) or run(*given))
    return runs


@pytest.mark.parametrize("row", REFERENCES, ids=lambda row: row.split(",")[0])
def test_agrees_with_a_long_run_of_ngspice(row, periods_run):
    name, *expected = row.split(",")
    circuit = read_netlist(HERE / "periodic" / f"{name}.cir").circuit
    period = circuit.steady_state(PERIODS.get(name, 1e-5))
    ours = period.mean("v(out)"), period.ripple("v(out)"), period.rms("i(v1)"), period.power("v1")
    assert ours == pytest.approx([float(each) for each in expected], rel=2e-3)
    assert len(periods_run) <= 15
    powers = [period.power(part.name) for part in circuit._parts()]
    assert abs(sum(powers)) < 1e-9 * max(powers)


@pytest.mark.parametrize("seconds", [1e-4, 1.0, 1e6])
def test_a_filter_of_any_time_constant(seconds, periods_run):
    period = low_pass(Pulse(0, 1, width=5e-4, period=1e-3), seconds).steady_state(1e-3)
    assert period.mean("v(out)") == pytest.approx(0.5, rel=1e-5)
    assert period.ripple("v(out)") == pytest.approx(math.tanh(1e-3 / (4 * seconds)), rel=1e-4)
    assert period.rms("v(in)") == pytest.approx(0.5**0.5, rel=1e-9)
    assert len(periods_run) <= 3
    assert (period["time"][[0, -1]] == [0, 1e-3]).all() and len(period["time"]) == 1001


@pytest.mark.parametrize("sparse", [False, True])
def test_discontinuous_conduction_has_the_textbook_ratio(sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(condensed, "_MOST_PORTS", 0)
    period = buck(500, capacitance=1).steady_state(1e-5)
    ratio = 2 / (1 + math.sqrt(1 + 4 * (2e-4 / 5e-3) / 0.5**2))
    assert period.mean("v(out)") == pytest.approx(24 * ratio, rel=1e-6)
    assert period.power("R") == pytest.approx(-period.power("Vin"), rel=1e-5)


@pytest.mark.parametrize(
    "lines",
    [
        # The rates jump as the bridge commutes, and as the comparator switches.
        "V1 a 0 PULSE(-10 10 0 10n 10n 4.99u 10u)|L1 a x 100u|Cr x y 30n|D1 y out d|D2 m y d"
        f"|D3 0 out d|D4 m 0 d|C1 out m 100u|Rl out m 50|Rm m 0 1meg|{IDEAL}",
        "V1 in 0 24|Vr r 0 PULSE(0 1 0 9.9u 0.09u 0.01u 10u)|Vref ref 0 10|E1 e 0 ref out 0.3"
        "|S1 in sw e r s|D1 0 sw d|L1 sw out 100u|C1 out 0 100u Rser=0.1|Rl out 0 5"
        f"|.model s SW(Ron=0.05 Roff=10Meg)|{IDEAL}",
    ],
    ids=["resonant", "closed loop"],
)
def test_a_run_from_the_steady_state_stays_on_it(lines, periods_run):
    circuit = read(lines)
    period = circuit.steady_state(1e-5, step=1e-6)
    assert len(periods_run) <= 10
    later = circuit.transient(1e-6, 5e-5, start=4e-5, initial=period)
    for name in ("v(out)", "i(l1)"):
        np.testing.assert_allclose(later[name], period[name], atol=1e-4 * period.rms(name))


def test_what_is_conserved_stays_as_the_start_left_it():
    divider = read("V1 a 0 SIN(1 1 1k)|R1 a b 1k|C1 b out 1u|C2 out 0 2u").steady_state(1e-3)
    assert divider.mean("v(out)") == pytest.approx(1 / 3, rel=1e-6)
    doubler = read(f"V1 a 0 SIN(0 5 1k) Rser=9|C1 a b 1u|D1 0 b d|D2 b out d|C2 out 0 1u|{IDEAL}")
    assert doubler.steady_state(1e-3).mean("v(out)") == pytest.approx(10, rel=2e-4)


def test_delayed_sources_keep_their_phase():
    period = low_pass(Pulse(0, 1, delay=2.75e-3, width=5e-4, period=1e-3)).steady_state(1e-3)
    assert list(period["v(in)"][[100, 500, 900]]) == [1, 0, 1]


@pytest.mark.parametrize(
    ("drive", "message"),
    [
        (Sine(1, 1500), "V does not have the period 0.001 s: its own is 0.000666666667 s"),
        (Sine(1, 1000, damping=1), "it is damped"),
        (Pulse(0, 1, width=1e-4, period=2e-3), "its own is 0.002 s"),
        (Pulse(0, 1, width=1e-4, period=1e-3, count=9), "it does not repeat"),
        (PiecewiseLinear([(0, 0), (1, 1)]), "it does not repeat"),
        (lambda t: math.sin(7e3 * t), "a period later"),
    ],
)
def test_a_source_of_another_period_is_named(drive, message):
    with pytest.raises(CircuitError, match=message) as caught:
        low_pass(drive).steady_state(1e-3)
    assert caught.value.elements == ("V",)


def test_a_circuit_without_a_steady_state_says_why():
    with pytest.raises(CircuitError, match="the state of l1 changes by the same amount"):
        read("V1 a 0 SIN(1 1 1k)|L1 a 0 1m").steady_state(1e-3)


def test_a_time_constant_beyond_the_precision_is_refused():
    with pytest.raises(CircuitError, match="time constant exceeds"):
        low_pass(Pulse(0, 1, width=5e-4, period=1e-3), seconds=1e10).steady_state(1e-3)


def test_an_ideal_diode_behind_a_junction_does_not_stall_the_steps():
    """Long steps foresee a cutoff at their very start, which no short step then meets."""
    circuit = read(
        "V1 a 0 SIN(0 10 1k) Rser=9|D1 b 0 z|C1 c a 0.5m|D2 b c j|L1 0 a 0.2|C2 c 0 3u"
        "|.model z D(Ron=2 Vfwd=0.7 Vrev=4)|.model j D(Rs=1)"
    )
    period = circuit.steady_state(1e-3)
    assert len(period._steps) < 5000 and period.mean("i(d2)") == pytest.approx(0, abs=1e-9)


def test_an_unstable_orbit_is_warned_of():
    tank = read("I1 0 a SIN(0 1m 1k)|L1 a 0 10u|C1 a 0 1u|R1 a 0 -1k")
    with pytest.warns(StabilityWarning, match="grows by the factor 1.64"):  # exp(T / 2RC)
        tank.steady_state(1e-3)


@settings(max_examples=10)
@given(st.floats(0.05, 0.95), st.sampled_from([0.0, 0.3]))
def test_a_run_in_two_parts_is_the_whole_run(split, delay):
    circuit = read(
        f"V1 a 0 SIN(0 5 2 {delay})|D1 a b d|L1 b out 0.1|C1 out 0 1m Rser=1|R1 out 0 100"
        "|S1 out c a 0 s|R2 c 0 50|.model s SW(Vt=1 Vh=3)|.model d D(Ron=1 Vfwd=0.5)"
    )
    whole, first = circuit.transient(0.5, 1), circuit.transient(split, split)
    second = circuit.transient(1 - split, 1, initial=pickle.loads(pickle.dumps(first)))
    for name in whole:
        assert second[name][0] == pytest.approx(first[name][-1], abs=1e-5)
        assert second[name][-1] == pytest.approx(whole[name][-1], abs=1e-4)


def test_a_changed_circuit_goes_on_from_the_same_state():
    circuit = low_pass(1)
    first = circuit.transient(1e-3, 1e-3, uic=True)
    circuit.resistor("load", "out", 0, 1e3)
    second = circuit.transient(1e-3, 2e-3, initial=first)
    start = 1 - math.exp(-1)
    assert second["v(out)"] == pytest.approx([start, 0.5 + (start - 0.5) * math.exp(-2)], 1e-5)


def test_the_clock_starts_again_only_if_the_sources_cannot_tell():
    circuit = low_pass(Sine(1, 1e3))
    again = circuit.transient(1e-3, 1e-3, initial=circuit.transient(1e-3, 1e-3))
    assert again["v(out)"] == pytest.approx(circuit.transient(1e-3, 2e-3)["v(out)"][1:], 1e-5)
    with pytest.raises(CircuitError, match="is not after the end of the run"):
        circuit.transient(1e-4, 5e-4, initial=circuit.transient(1e-4, 5e-4))


@pytest.mark.parametrize("drive", [Sine(10, 50), lambda t: 10 * math.sin(100 * math.pi * t)])
def test_the_figures_of_a_half_wave_do_not_depend_on_the_rows(drive):
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, drive)
    circuit.diode("D", "in", "out")
    circuit.resistor("R", "out", 0, 5)
    traces = circuit.transient(0.02 if isinstance(drive, Sine) else 1e-3, 0.053, start=0.013)
    traces = pickle.loads(pickle.dumps(traces))
    figures = traces.mean("v(out)"), traces.rms("v(out)"), traces.ripple("v(out)")
    assert figures == pytest.approx((10 / math.pi, 5, 10), rel=1e-5)
    assert (traces.power("R"), traces.power("V")) == pytest.approx((5, -5), rel=1e-5)
    assert traces.mean("v(out, in)") == pytest.approx(10 / math.pi, rel=1e-5)


def test_a_junctions_narrow_pulses_are_summed_between_the_rows():
    circuit = read("V1 a 0 SIN(0 12 50)|D1 a out d|C1 out 0 1m|R1 out 0 10k|.model d D(Rs=0.05)")
    period = circuit.steady_state(0.02, tol=1e-7)
    traces = circuit.transient(0.06, 0.06, initial=period)
    assert traces.mean("i(d1)") == pytest.approx(period.mean("v(out)") / 1e4, rel=1e-4)
    assert traces.rms("i(d1)") == pytest.approx(period.rms("i(d1)"), rel=1e-4)


def test_charge_that_moves_at_once_is_counted():
    """A capacitor is switched between 5 V and ground. Each switch loses C V² / 2 in a cycle."""
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, 5)
    circuit.voltage_source("Vg", "g", 0, Pulse(-1, 1, delay=1e-4, width=5e-4, period=1e-3))
    circuit.switch("S1", "in", "c", "g", 0)
    circuit.switch("S2", "c", 0, 0, "g")
    circuit.capacitor("C", "c", 0, 1e-6)
    period = circuit.steady_state(1e-3)
    assert period.mean("i(V)") == pytest.approx(-5e-3)
    powers = [period.power(name) for name in ("V", "S1", "S2", "C")]
    assert powers == pytest.approx([-25e-3, 12.5e-3, 12.5e-3, 0], abs=1e-9)
    assert period.rms("i(V)") == math.inf and period.rms("v(c)") == pytest.approx(5 / 2**0.5)


def test_figures_of_other_results():
    circuit = read("V1 a 0 6|X1 a s|.subckt s p|R1 p m 1|R2 m 0 2|.ends")
    point = circuit.operating_point()
    assert (point.power("x1"), point.power("x1.r2"), point.mean("v(a)")) == pytest.approx(
        (12, 8, 6)
    )
    with pytest.raises(KeyError, match="no element 'r9'"):
        point.power("r9")
    with pytest.raises(CircuitError, match="not a DC sweep"):
        circuit.dc_sweep("V1", [1, 2]).mean("v(a)")


def test_traces_of_an_earlier_release_say_what_they_lack():
    old = Traces(["time", "v(out)"], np.array([[0.0, 1.0], [1.0, 2.0]]), 1, "")
    with pytest.raises(CircuitError, match="an earlier version"):
        old.mean("v(out)")
    with pytest.raises(CircuitError, match="an earlier version"):
        low_pass(1).transient(1, 2, initial=old)


@pytest.mark.parametrize("negative", ["R1 a 0 -10k", "G1 a 0 a 0 -0.1m|D1 a 0 d|.model d D"])
def test_a_small_oscillation_grows_at_its_own_rate(negative):
    circuit = read(f"L1 a 0 1m|C1 a 0 10n|{negative}|V9 p 0 15|R9 p 0 1k")
    traces = circuit.transient(1e-5, 1e-3, initial={"a": 1e-8}, uic=True)
    energy = traces["v(a)"][-1] ** 2 + 1e5 * traces["i(l1)"][-1] ** 2
    assert energy**0.5 == pytest.approx(1e-8 * math.exp(5), rel=0.02)


def test_an_oscillator_leaves_its_unstable_operating_point():
    circuit = read(
        "Vp vp 0 10|Vn vn 0 -10|Vos p2 p 1m|G1 0 x p2 n 1m|Rx x 0 100Meg|Cx x 0 160p|D1 x vp d"
        "|D2 vn x d|E1 o 0 x 0 1|R1 o p 10k|R2 p 0 10k|R3 o n 10k|C1 n 0 100n|.model d D"
    )
    with pytest.warns(StabilityWarning, match="unstable operating point: a disturbance of cx"):
        swing = circuit.transient(1e-5, 5e-3, start=2.5e-3)["v(o)"]
    assert (swing.min(), swing.max()) == pytest.approx((-10.72, 10.72), abs=0.01)  # ngspice 39


def test_a_flat_line_on_an_unstable_point_is_warned_of():
    circuit = read("V1 in 0 12|L1 in a 10u Rser=1m|C1 a 0 10u|R1 a 0 -20")
    with pytest.warns(StabilityWarning, match="e-fold in 0.000408 s"):
        circuit.transient(1e-5, 2e-3)
