"""A circuit as a declared model: its inequality, its parameters, sweeps and derivatives."""

import copy
import math
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mvi_cvx as mvi
from mvi_cvx.circuits import Circuit, CircuitError, PiecewiseLinear, Pulse, Sine, parse_netlist

THERMAL = 0.025864917


def read(lines, **params):
    return parse_netlist("title\n" + lines.replace("|", "\n"), params=params)


def bridge(load, volts=10, source_resistance=1):
    """v(p) = (volts - 1.4) load / (load + source_resistance)."""
    circuit = Circuit()
    circuit.voltage_source("V", "a", "b", volts, series_resistance=source_resistance)
    for k, (anode, cathode) in enumerate([("a", "p"), ("b", "p"), ("0", "a"), ("0", "b")]):
        circuit.diode(f"D{k}", anode, cathode, forward_voltage=0.7)
    circuit.resistor("R", "p", "0", load)
    return circuit


def driven(volts=5):
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, volts)
    circuit.resistor("R", "in", "out", 1e3)
    return circuit


def test_a_clippers_inequality_is_in_its_diodes_current():
    circuit = driven(-9)
    circuit.diode("D", "out", 0, forward_voltage=0.7, breakdown_voltage=5.1)
    problem = circuit.problem()
    assert problem.solve("ripcm", max_iter=200).solved
    assert [(z.name(), float(z.value)) for z in problem.x] == [("i(d)", pytest.approx(-3.9e-3))]


@pytest.mark.parametrize("load", [1e-2, 1e3, 1e6])
def test_the_papers_method_solves_a_bridge(load):
    point = bridge(load).operating_point(method="ripcm", max_iter=2000)
    assert point["v(p)"] == pytest.approx(8.6 * load / (load + 1))


def test_the_papers_method_solves_a_bridge_of_real_diodes_under_a_light_load():
    lines = "V a b 10 Rser=1|D1 a p d|D2 b p d|D3 0 a d|D4 0 b d|R p 0 1meg|.model d D(Ron=0.02)"
    point = read(lines).circuit.operating_point("ripcm", max_iter=3000)
    assert point["v(p)"] == pytest.approx(10e6 / (1e6 + 1.04))


@pytest.mark.parametrize(
    "add",
    [
        lambda c: [c.shockley_diode("D1", "out", 0), c.shockley_diode("D2", 0, "out")],
        lambda c: c.shockley_diode("D", 0, "out", breakdown_voltage=3.3, series_resistance=2),
        lambda c: c.device("X", "out", 0, lambda i: cp.abs(i) + 1e4 * cp.power(i, 4)),
        lambda c: c.device("X", "out", 0, constraints=lambda v: [v <= 2], of="voltage"),
        lambda c: [c.op_amp("U", 0, "out", "o", low=-9, high=9), c.resistor("F", "o", "out", 5e3)],
        lambda c: c.transistor("Q", "in", "out", 0, forward_voltage=0.7, on_resistance=1),
        lambda c: [c.switch("S", "out", "a", "in", 0), c.diode("D", "a", 0, on_resistance=9)],
        lambda c: [c.transformer("T", "out", 0, "s", 0, 3), c.diode("D", "s", 0, on_resistance=9)],
    ],
)
def test_the_inequality_has_the_engines_answer(add):
    circuit = driven()
    add(circuit)
    own, problem = circuit.operating_point(), circuit.problem()
    assert problem.solve("ripcm", max_iter=3000).solved
    for z in problem.x:
        name, _, unit = z.name().partition("/")
        if name in own and name != "i(u)":
            assert z.value * float(unit or 1) == pytest.approx(own[name], rel=1e-6, abs=1e-10)
    assert dict(circuit.operating_point("ripcm")) == pytest.approx(dict(own))


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1))
def test_a_passive_circuits_operator_is_monotone(seed):
    random, circuit = np.random.default_rng(seed), driven()
    nodes = ["0", "out", "a", "b", "c"]
    for k in range(1, 5):
        circuit.diode(f"D{k}", *random.permutation([nodes[k], nodes[random.integers(k)]]).tolist())
        circuit.resistor(f"R{k}", nodes[k], nodes[random.integers(k)], 10 ** random.uniform(1, 4))
    M = circuit.problem().T.M
    assert np.linalg.eigvalsh(M + M.T).min() > -1e-9
    by_problem, own = circuit.operating_point(tol=1e-8), circuit.operating_point()
    assert by_problem["i(r)"] == pytest.approx(own["i(r)"], abs=1e-12)


@pytest.mark.parametrize("state", [{"C": 2}, {"v(out)": 2}, {"out": 2, "time": 1}, "point"])
def test_a_backward_euler_step(state):
    """(5 - 0.7 - v) / 1000 = C (v - 2) / h, with h / C = 1000."""
    circuit = Circuit()
    circuit.voltage_source("V", "in", 0, Pulse(2.7, 5))
    circuit.diode("D", "in", "out", forward_voltage=0.7, on_resistance=1e3)
    circuit.capacitor("C", "out", 0, 1e-6)
    if state == "point":
        state = circuit.transient(1e-15, 1e-15, initial={"out": 2})
    result = circuit.problem(step=1e-3, state=state).solve("ripcm")
    assert result.x[0] == pytest.approx(2.3 / 2000)


def test_a_step_includes_a_junctions_charge():
    circuit = driven(-5)
    circuit.shockley_diode("D", "out", 0, junction_capacitance=1e-9, grading=0)
    assert circuit.problem(step=1e-6).solve("ripcm").x[0] == pytest.approx(-2.5e-3, rel=1e-6)


def test_a_circuit_that_is_no_inequality_names_the_cause():
    circuit = driven()
    with pytest.raises(CircuitError, match="no diode or other nonlinear device"):
        circuit.problem()
    assert circuit.operating_point("ripcm")["v(out)"] == 5
    circuit.diode("D", "out", 0)
    with pytest.raises(CircuitError, match="iteration_limit"):
        bridge(1e3).operating_point("ripcm", max_iter=1)
    with pytest.raises(CircuitError, match="names C9, which is no capacitor"):
        circuit.problem(step=1, state={"C9": 1})
    circuit.switch("S", "in", "out", "out", 0, threshold=9)
    with pytest.raises(CircuitError, match="control of S depends on the diodes"):
        circuit.problem()
    circuit.gummel_poon_transistor("Q", "in", "out", 0)
    with pytest.raises(CircuitError, match="no convex potential") as caught:
        circuit.operating_point("ripcm")
    assert caught.value.elements == ("Q",)


def test_the_inequality_follows_the_parameters():
    R, circuit = cp.Parameter(value=1e3), driven()
    circuit.diode("D", "out", 0, on_resistance=R, breakdown_voltage=R / 100)
    problem = circuit.problem()
    assert problem.sweep({R: [1e3, 4e3]}).x[0] == pytest.approx([2.5e-3, 1e-3])
    assert problem.sensitivity(R)[0] == pytest.approx(-5 / 2e3**2, rel=1e-5)
    twin, R = pickle.loads(pickle.dumps((problem, R)))
    R.value = 9e3
    assert twin.solve().x[0] == pytest.approx(5e-4)


def everything(a):
    """A circuit, most of whose numbers are multiples of a."""
    circuit = Circuit(temperature=30 * a)
    circuit.voltage_source("V", "in", 0, Sine(5 * a, 1e3 * a, phase=60), series_resistance=a)
    circuit.current_source("I", 0, "b", Pulse(1e-4 * a, 1e-3, width=1e-4 * a, period=3e-4))
    circuit.current_source("J", 0, "c", PiecewiseLinear([(0, 1e-4 * a), (1e-3 * a, 0)]))
    circuit.resistor("R", "in", "b", 1e4 * a**2)
    circuit.inductor("L", "in", "l", 1e-2 * a, series_resistance=1e3 / a)
    circuit.capacitor("C", "l", "m", 1e-8 * a)
    circuit.capacitor("C2", "m", 0, 1e-8)
    circuit.shockley_diode("D", "l", "c", emission=a, saturation_current=1e-12 * a)
    circuit.gummel_poon_transistor("Q", "c", "b", "e", BF=50 * a, IS=1e-15 * a)
    circuit.diode("Z", "e", 0, forward_voltage=0.2 * a, on_resistance=300 * a)
    circuit.voltage_controlled_voltage_source("E", "o", 0, "c", 0, 2 * a)
    return circuit


def test_any_number_may_be_an_expression_of_parameters():
    a = cp.Parameter()
    circuit = everything(a)
    assert circuit.parameters() == [a]
    for a.value in (1.0, 1.3):
        ours, plain = (each.transient(1e-4, 2e-4) for each in (circuit, everything(float(a.value))))
        np.testing.assert_allclose(np.array([*ours.values()]), [*plain.values()], 1e-6, 1e-12)


def test_derivatives_agree_with_differences_of_solutions():
    high, low = (everything(1.2 + change).operating_point() for change in (1e-4, -1e-4))
    a = cp.Parameter(value=1.2)
    slopes = everything(a).sensitivity(a)
    assert slopes == pytest.approx({n: (high[n] - low[n]) / 2e-4 for n in high}, rel=1e-5)
    assert a.value == 1.2


def test_derivatives_in_closed_form():
    R = cp.Parameter(2, nonneg=True, value=[3.0, 0.0])
    assert bridge(R[0], source_resistance=R[1]).sensitivity(R, "v(p)") == pytest.approx(
        [0, -8.6 / 3], abs=1e-8
    )
    heat = cp.Parameter(value=0.0)
    slopes = bridge(3 * (1 + 1e-9 * heat)).sensitivity(heat, ["v(p)", "i(R)"])
    assert slopes == pytest.approx([3e-9 * 8.6 / 16, -3e-9 * 8.6 / 16], rel=1e-7)
    current, circuit = cp.Parameter(value=1e-3), Circuit(gmin=0)
    circuit.current_source("I", 0, "a", current)
    circuit.shockley_diode("D", "a", 0)
    assert circuit.sensitivity(current, "v(a)") == pytest.approx(THERMAL / 1e-3)
    circuit, ohms = driven(), cp.Parameter(nonneg=True, value=1e3)
    circuit.device("X", "out", 0, lambda i: ohms * cp.square(i) / 2)
    assert circuit.sensitivity(ohms, "v(out)") == pytest.approx(5e3 / 2e3**2, rel=1e-5)


def test_a_kink_has_no_derivative():
    volts = cp.Parameter(value=1.4)
    with pytest.raises(mvi.SensitivityError, match="at a kink"):
        bridge(3, volts).sensitivity(volts, "v(p)")
    volts.value = 1.0  # The source floats, but the output is determined.
    assert bridge(3, volts).sensitivity(volts, "v(p)") == 0
    with pytest.raises(mvi.ModelError, match="not in this circuit"):
        bridge(3).sensitivity(volts, "v(p)")


def test_values_are_checked_at_each_analysis():
    p, circuit = cp.Parameter(name="p"), driven()
    circuit.capacitor("C", "out", 0, p)
    circuit.current_source("I", "out", 0, Pulse(0, 1, rise=p - 1))
    problems = {None: "C: the parameter p has no value", -1: "C: the capacitance is negative"}
    for p.value, message in (problems | {0.5: "I: a pulse's rise is negative"}).items():
        with pytest.raises(CircuitError, match=message):
            circuit.operating_point()
    with pytest.raises(CircuitError, match="holds a variable"):
        circuit.resistor("R2", "out", 0, cp.Variable())
    with pytest.raises(CircuitError, match="already an element"):
        circuit.resistor("R", "out", 0, p)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_its_own_parameters(duplicate):
    R = cp.Parameter(value=1.0)
    twin, its_own = duplicate((bridge(R, Sine(10, 50, phase=90 * R / R)), R))
    its_own.value = 3.0
    assert twin.operating_point()["v(p)"] == pytest.approx(6.45) and R.value == 1


@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_sweep_keeps_its_failures_apart(pool):
    R, gain = cp.Parameter(name="R", value=9.0), cp.Parameter(name="gain")
    circuit = bridge(3, lambda t: 10 * gain.value, R)

    def measure(circuit):
        point = circuit.operating_point()
        return {"out": point["v(p)"], "heat": point.power("R")}

    executor = pool and pool(1)
    with pytest.warns(mvi.ConvergenceWarning, match="1 of 3 .* series resistance is negative"):
        sweep = circuit.sweep({R: [1, -1, 3], gain: [1, 1, 2]}, measure, executor)
    assert not executor or executor.shutdown() is None
    assert sweep.stack("out") == pytest.approx([6.45, math.nan, 9.3], nan_ok=True)
    expected = {"R": 3, "gain": 2, "status": "solved", "out": 9.3, "heat": 9.3**2 / 3}
    assert sweep[2:].rows() == [pytest.approx(expected)]
    assert list(sweep.errors) == [1] and sweep[0]["out"] == pytest.approx(6.45) and R.value == 9
    assert "heat" in repr(sweep[0]) and "is negative" in repr(sweep[1])
    assert len(sweep.plot().lines) == 2 and sweep.plot("heat").get_ylabel() == "heat"
    plt.close("all")


def test_a_sweep_of_one_number():
    R = cp.Parameter(name="R")
    sweep = bridge(R).sweep({R: [1, 3]}, lambda circuit: circuit.operating_point()["v(p)"])
    assert sweep.x == pytest.approx([4.3, 6.45]) and list(sweep.rows()[0])[-1] == "value"
    with pytest.raises(mvi.ModelError, match="not in this model"):
        bridge(1).sweep({R: [1]}, lambda circuit: 0)
    with pytest.raises(CircuitError, match="measure must return a number"):
        bridge(R).sweep({R: [1]}, lambda circuit: None)


DIVIDER = (
    ".param top=1k low={top/2} hot=27|V1 a 0 6|X1 a b half r={top}|R2 b 0 {low} tc1=0.01"
    "|.subckt half p q r=1|.param own=2|R1 p q {r/own}|.ends|.temp {hot}|.op"
)


@pytest.mark.parametrize(
    ("params", "volts"),
    [({}, 3), ({"TOP": 7}, 3), ({"low": "1k5"}, 4.5), ({"low": "{top}"}, 4), ({"hot": 127}, 4)],
)
def test_a_netlists_parameters_are_overridden(params, volts):
    assert read(DIVIDER, **params).run()["v(b)"] == pytest.approx(volts)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"own": 1}, "no .param own to override. Outside its subcircuits .* top, low, hot"),
        ({"top": "many"}, "line 2: parameter top: bad number 'many'"),
        ({"top": math.nan}, "top must be finite"),
    ],
)
def test_a_bad_override_is_refused(params, message):
    with pytest.raises(CircuitError, match=message):
        read(DIVIDER, **params)


def test_a_netlist_follows_a_parameter():
    low, hot = cp.Parameter(), cp.Parameter(value=27.0)
    netlist = read(f"{DIVIDER}|I1 0 d 1m|D1 d 0 m|.model m D", low=low, hot=hot)
    sweep = netlist.circuit.sweep({low: [500, 1500]}, Circuit.operating_point)
    assert sweep.stack("v(b)") == pytest.approx([3, 4.5])
    low.value = 500.0
    assert netlist.circuit.sensitivity(hot, "v(b)") == pytest.approx(6 * 5 * 500 / 1e6)
    netlist, hot = pickle.loads(pickle.dumps((netlist, hot)))
    hot.value = 127.0
    assert dict(netlist.run()) == dict(
        read(f"{DIVIDER}|I1 0 d 1m|D1 d 0 m|.model m D", hot=127).run()
    )
