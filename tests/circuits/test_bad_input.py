"""Bad circuits and netlists are refused, with the place and the cause."""

import re

import cvxpy as cp
import numpy as np
import pytest

from mvi_cvx.circuits import (
    Circuit,
    CircuitError,
    PiecewiseLinear,
    Pulse,
    Sine,
    parse_netlist,
    read_netlist,
)

IDEAL = ".model ideal D(Ron=0 Vfwd=0)"
DOUBLINGS = "|".join(f".subckt s{k + 1} a|X1 a s{k}|X2 a s{k}|.ends" for k in range(40))
CALLS = "|".join(f".func f{k + 1}(x) {{f{k}(x) +{' ' * 300}f{k}(x)}}" for k in range(20))
NESTINGS = "|".join(f".subckt s{k + 1} a|X1 a s{k}|.ends" for k in range(60))


# Each case follows the three good lines "title", "V1 a 0 5" and "R1 a 0 1k"; | ends a line.
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("M1 a b 0 0 n", "line 4: m1: unsupported device, a MOSFET"),
        ("Q1 a b 0 npn", "line 4: q1: unknown model 'npn'. Add its .model lines"),
        ("Q1 a b 0 0 bc547", "line 4: q1: unknown model 'bc547'"),
        ("SW1 __SW1", "line 4: sw1: unsupported device, a KiCad symbol with no model"),
        ("Q1 a b 0", "line 4: q1: expected collector, base, emitter"),
        ("Q1 a a 0 m|.model m NPN(level=4)", "line 5: model m: only the Gummel-Poon"),
        ("Q1 a a 0 m|.model m D", "line 5: model m: its type is D, and a transistor needs NPN"),
        ("S1 a 0 a 0 m shut|.model m SW", "line 4: s1: expected .* ON or OFF"),
        ("E1 b 0 a 0", "line 4: e1: expected two nodes, two controlling nodes and a gain"),
        ("E1 b 0 POLY(1e9) a 0 0 1", r"line 4: e1: expected POLY\(n\)"),
        ("E1 b 0 POLY(1) a 0 0 1 {2}", "line 4: e1: this POLY is not linear"),
        ("F1 a 0 V9 2", "line 4: .*v9"),
        ("L1 a b 1|R2 b 0 1|K1 L1 L9 1", "line 6: .*l9"),
        ("K1 L1 L2 1.1", "line 4: k1: .*1.1"),
        ("K1 L1 L2 1 ferrite", "line 4: k1: .* core is not supported"),
        ("K1 " + "L1 " * 999 + "1", "line 4: k1: too many elements"),
        ("D1 a 0 m|.model m AKO:m", "line 5: model m: too many levels"),
        ("R2 a 0 {f(1)}|.func f(x) {f(x)}", "line 4: r2: too many levels"),
        (f"R2 a 0 {{f20(1)}}|.func f0(x) {{x}}|{CALLS}", "line 4: r2: too many letters of .func"),
        (f"X{'x' * 9999} a s15|.subckt s0 a|R1 a 0 1|.ends|{DOUBLINGS}", "too many letters in"),
        ("D1 a 0 1N4148", "line 4: d1: unknown model '1n4148'"),
        ("D1 a 0 q|.model q NPN", "line 5: model q: its type is NPN"),
        ("D1 a 0 m|.model m D(Is=-1)", "line 5: model m: IS must be positive"),
        ("D1 a 0 m|.model m D(Is)", "line 5: model m: expected name=value"),
        (".model m D|.model m D(N=2)", "line 5: model m is defined differently on line 4"),
        ("R2 a 0 1.2.3", "line 4: r2: bad number '1.2.3'"),
        ("R2 a 0 1O0", "line 4: r2: bad number '1o0'"),
        ("R2 a 0 nan", "line 4: r2: bad number 'nan'"),
        ("R2 a 0 1e999", "line 4: r2: bad number '1e999': it is too large"),
        ("C2 a 0 10Âµ", "line 4: c2: bad number"),
        ("R2 a 0 4,7k", "line 4: r2: expected two nodes and one value, not '4 7k'"),
        ("R2 a 0 10 k", "line 4: r2: expected two nodes and one value"),
        ("R2 a 0", "line 4: r2: expected two nodes and one value"),
        ("C2 a 0 -1u", "line 4: c2: the capacitance is negative"),
        ("I1 0 b 1|R2 b 0 1k|R3 b 0 -1k", "line 6: no solution .* negative resistance of r3"),
        ("R2 a 0 1k scale=2", "line 4: r2: the parameter 'scale' is not supported"),
        ("r1 a 0 2k", "line 4: r1: this name is already used on line 3"),
        ("R2 a 0 {1/0}", "line 4: r2: cannot work out"),
        ("R2 a 0 {__import__('os')}", "line 4: r2: the function '__import__' is not supported"),
        ("R2 a 0 {x}|.param x={y} y={x}", "line 5: parameter y: x is defined in terms of itself"),
        ("R2 a 0 {" + "(" * 999 + "}", "line 4: r2: too many levels of nesting"),
        ("V2 b 0 SIN(0 1,5 50)", "line 4: v2: '0 1,5 50' mixes spaces and commas"),
        ("V2 b 0 SIN(1)", r"line 4: v2: expected SIN\(offset"),
        ("V2 b 0 EXP(0 1)", "line 4: v2: EXP is not supported"),
        ("V2 b 0 PWL(0 0 1)", "line 4: v2: expected PWL.* in pairs"),
        ("V2 b 0 PWL(0 0 2 1 1 2)", "line 4: v2: the times .* go back from 2 to 1"),
        ("R2 x y 1|R3 y x 1", "line 4: nothing connects nodes x, y to ground.* r2, r3"),
        ("I1 0 x 1", "line 4: only current sources connect node x"),
        ("V2 a 0 3", "line 2: voltage sources conflict: the loop v1, v2 has 2 V"),
        ("V2 a 0 SIN(5 1 1k)|.tran 1u 1m", "line 2: at t = .* voltage sources conflict"),
        ("L1 a 0 1m|.tran 1u 1m", "line 2: .* v1, l1 .* An inductor is a short at DC. Use uic"),
        (f"D1 a 0 ideal|{IDEAL}", "line 2: v1 is shorted by the ideal diode d1"),
        (f"D1 0 a ideal|{IDEAL}|.dc V1 1 -1 -0.5", "line 2: at v1 = -0.5, v1 is shorted"),
        (
            f"V2 b 0 SIN(0 1 1)|D1 0 b ideal|{IDEAL}|.tran 0.1 1",
            "line 4: at t = 0.6 s, v2 is short",
        ),
        (f"I1 0 b 1n|D1 a b ideal|{IDEAL}", "line 4: the current of i1 has no path.* by d1"),
        ("I1 0 b 1m|C1 b 0 1u", "line 4: the current of i1 has no path.* open at DC"),
        ("D1 a 0 m|.model m D", "line 4: d1 would carry over .* add a series resistance"),
        ("X1 a s|.subckt s p|X2 p t|.ends|.subckt t p|X3 p s|.ends", "line 9: .* s > t > s"),
        ("X1 a nothing", "line 4: x1: unknown subcircuit 'nothing'"),
        ("X1 a 0 s|.subckt s p|.ends", "line 4: x1: subcircuit s has 1 nodes, but 2 are given"),
        (".subckt s p", "line 4: subcircuit s has no .ends"),
        (f"X1 a s40|.subckt s0 a|R1 a 0 1|.ends|{DOUBLINGS}", "too many elements"),
        (f"X1 a s60|.subckt s0 a|R1 a 0 1|.ends|{NESTINGS}", "too many levels"),
        (".include parts.lib", "line 4: .include is not supported"),
        (".trans 1u 1m", "line 4: the directive '.trans' is not supported"),
        (".ac dec 10 1 1k", "line 4: .ac is not supported"),
        (".ic v(b)=1", "line 4: .ic: there is no node 'b'"),
        (".tran 1f 1", "line 4: too many time steps"),
        (".tran 1n 1", "line 4: too many time steps: 1,000,000,000"),
        (".tran 1m 1u", "line 4: .tran: the time step, 0.001, is longer than the stop time"),
        ("V2 b 0 PULSE(0 1 0 1p 1p 1p 4p)|.tran 1m 1", "line 4: v2: too many corners"),
        ("V2 b 0 SIN(0 1 1G)|C1 b 0 1p|.tran 1m 1", "line 6: too many time steps"),
        (".dc V1 0 1 0", "line 4: .dc: the step of the sweep is zero"),
        (".dc V1 0 1 1p", "line 4: .dc: too many points"),
        (".dc R1 1 2 1", "line 4: cannot sweep r1"),
    ],
    ids=lambda text: text[:30],
)
def test_netlists(lines, message):
    text = f"title|V1 a 0 5|R1 a 0 1k|{lines}".replace("|", "\n")
    with pytest.raises(CircuitError, match=f"^bad.cir, .*{message}"):
        parse_netlist(text, "bad.cir").run()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"only a title", "no elements"),
        (b"title\nV1 a b 1\nR1 a b 1", "no ground"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        ("title\nR1 a 0 1".encode("utf-16")[:-1], "damaged UTF-16"),
        (b"Version 4\nSHEET 1 880 680\nWIRE 0 0 1 1", "LTspice schematic"),
        (b"*" * 20_000_001, "over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files(tmp_path, content, message):
    (tmp_path / "bad.cir").write_bytes(content)
    with pytest.raises(CircuitError, match=f"bad.cir: .*{message}"):
        read_netlist(tmp_path / "bad.cir")


def test_all_unsupported_devices_are_listed_at_once_with_what_can_stand_in():
    lines = (
        "title|M1 a b 0 0 n|B1 a 0 V=1|X1 a s|X2 a s|E1 a 0 VALUE={v(b)}|G1 a 0 POLY(1) b 0 0 0 1"
        "|R1 a 0 R={v(a)}|D1 a 0 absent|.subckt s p|A1 p 0 m|.ends|.subckt idle p|J1 p p 0 j|.ends"
    )
    with pytest.raises(CircuitError) as caught:
        parse_netlist(lines.replace("|", "\n"))
    message = str(caught.value)
    assert re.findall(r"line (\d+)", message) == ["2", "3", "6", "7", "8", "11"]
    kinds = re.findall(r"In place of (.*?), use", message)
    assert kinds == ["a MOSFET", "a behavioural source", "an XSPICE model"]


def overdriven(circuit):
    circuit.device("X", "a", "0", constraints=lambda v: [v <= 1], of="voltage")
    circuit.operating_point()


def undefined_source(circuit):
    circuit.current_source("I", "a", "0", lambda t: np.nan if t > 0.5 else 0)
    circuit.transient(0.25, 1)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda c: c.resistor("R", "a", "0", "1k"), "R: the resistance must be a number"),
        (lambda c: c.capacitor("C", "a", "0", np.nan), "C: the capacitance must be finite"),
        (lambda c: c.resistor("v", "a", "0", 1), "v: there is already an element"),
        (lambda c: c.resistor("R", "a", 1e3, 1), "R: a node is a name or a whole number"),
        (lambda c: c.diode("D", "a", "0", on_resistance=9, off_resistance=1), "D: the off"),
        (lambda c: c.device("X", "a", "0", cp.sqrt), "X: the potential must be a convex"),
        (lambda c: c.device("X", "a", "0", constraints=lambda i: [i**2 >= 1]), "X: the constr"),
        (lambda c: c.dc_sweep("V", []), "the values of V must be a list"),
        (lambda c: c.transient(0, 1), "the time step must be positive"),
        (lambda c: c.transient(0.1, 1, initial={"z": 1}), "z, which is not a free node"),
        (lambda c: Sine(1, np.inf), "frequency must be finite"),
        (lambda c: Pulse(0, 1, rise=-1), "rise is negative"),
        (lambda c: PiecewiseLinear([0, 1]), r"\(time, value\) pairs"),
        (overdriven, "no solution was found.* Check that X"),
        (undefined_source, "I: the value at t = 0.75 s must be finite"),
    ],
)
def test_declarations(action, message):
    circuit = Circuit()
    circuit.voltage_source("V", "a", "0", 5)
    with pytest.raises(CircuitError, match=message):
        action(circuit)
