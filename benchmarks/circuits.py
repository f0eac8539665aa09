"""Circuits beside ngspice, a user's law beside a built-in diode, and the growth of a ladder."""

import re
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import cvxpy as cp

from benchmarks.harness import report, skip, timed
from mvi_cvx.circuits import Circuit, Sine, parse_netlist

IDEAL = "D(Ron=0 Vfwd=0)"
SHARP = "D(N=0.01 Rs=1m)"
SHOCKLEY = "D(Is=1e-14)"
THERMAL = 0.025864917


def bridge(model, cycles):
    """10,000 steps. ngspice needs Rleak to hold the floating source, so both get it."""
    return f"""Bridge rectifier
V1 a b SIN(0 10 50)
D1 a out diode
D2 b out diode
D3 0 a diode
D4 0 b diode
Rleak b 0 1Meg
C1 out 0 100u
R1 out 0 1k
.model diode {model}
.tran {cycles * 2}u {cycles * 20}m
.end
"""


def three_phase():
    """Stiff: 10 nH of line behind snubbers of 10 kΩ is a picosecond, in a run of 0.1 s."""
    legs = "".join(
        f"V{p} {p} n SIN(0 300 50 0 0 {phase})\nL{p} {p} {p}1 10n\nR{p} {p}1 {p}2 0.5\n"
        f"Xu{p} {p}2 p snubbed\nXl{p} 0 {p}2 snubbed\n"
        for p, phase in (("a", 0), ("b", -120), ("c", 120))
    )
    return f"""Three-phase bridge
{legs}C1 p 0 1000u
R1 p 0 25
.subckt snubbed a k
D1 a k diode
Rs k m 10k
Cs m k 10n
.ends
.model diode D(Rs=0.01)
.tran 10u 100m
.end
"""


def buck(load, charges=""):
    """1,000 cycles, with ten rows in each."""
    return f"""Buck converter
V1 in 0 12
Vg gate 0 PULSE(0 5 0 10n 10n 4u 10u)
S1 in sw gate 0 switch
D1 0 sw diode
L1 sw out 100u
C1 out 0 47u
R1 out 0 {load}
.model switch SW(Vt=2.5 Ron=0.05 Roff=1Meg)
.model diode D(Is=1n Rs=0.02 {charges})
.tran 1u 10m
.end
"""


def multiplier(stages):
    """Cockcroft and Walton's, under a light load."""
    rungs = "".join(
        f"Ca{k} p{k} p{k + 1} 10u\nDa{k} {k} p{k + 1} diode\nDb{k} p{k + 1} {k + 1} diode\n"
        f"Cb{k} {k + 1} {k} 10u\n"
        for k in range(stages)
    )
    model = ".model diode D(Is=1n N=1.5 Rs=0.05)"
    return f"Multiplier\nV1 p0 0 SIN(0 100 1k) Rser=1\n{rungs}R1 {stages} 0 10Meg\n{model}\n"


def ladder(model, nodes, analysis, series="R", source="SIN(0 5 1k)"):
    """Each section has a resistor and a diode, of which `series` names the one in line."""
    along, down = (("R", "10"), ("D", "diode"))[:: 1 if series == "R" else -1]
    down = ("R", "100k") if series == "D" else down
    rungs = "".join(
        f"{along[0]}{k} n{k - 1} n{k} {along[1]}\n{down[0]}{k} n{k} 0 {down[1]}\nC{k} n{k} 0 1n\n"
        for k in range(1, nodes)
    )
    return f"Diode ladder\nV1 n0 0 {source}\n{rungs}.model diode {model}\n{analysis}\n.end\n"


def our_seconds(netlist, repeats):
    """From the text to the result."""
    return min(timed(lambda: parse_netlist(netlist).run())[0] for _ in range(repeats))


def ngspice_seconds(netlist):
    """The analysis time that ngspice itself reports, which leaves out its start-up."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.cir").write_text(netlist)
        command = ["ngspice", "-b", "-r", "out.raw", "in.cir"]
        run = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    return float(re.search(r"Total analysis time \(seconds\) = ([\d.]+)", run.stdout)[1])


def beside_ngspice(name, target, netlist, theirs=None, repeats=3):
    if shutil.which("ngspice") is None:
        skip(name, "ngspice")
        return
    ours = our_seconds(netlist, repeats)
    peer = min(ngspice_seconds(theirs or netlist) for _ in range(repeats))
    detail = f"{ours:.3f} s; ngspice {peer:.3f} s" + f" with {SHARP}" * bool(theirs)
    report(name, f"{ours / peer:.1f}x ngspice's time", target, detail)


def rectifier_seconds(add_diode):
    """From the declaration to 2,000 rows over 10 cycles."""

    def run():
        circuit = Circuit()
        circuit.voltage_source("V", "in", 0, Sine(10, 50))
        add_diode(circuit, "D", "in", "out")
        circuit.capacitor("C", "out", 0, 1e-4)
        circuit.resistor("R", "out", 0, 1e3)
        circuit.transient(1e-4, 0.2)

    return min(timed(run)[0] for _ in range(3))


def own_laws():
    laws = {
        "piecewise linear": (
            lambda c, *ends: c.device(*ends, lambda i: cp.maximum(0.7 * i, -50 * i)),
            lambda c, *ends: c.diode(*ends, forward_voltage=0.7, breakdown_voltage=50),
        ),
        "exponential": (
            lambda c, *ends: c.device(
                *ends, lambda v: 1e-14 * (THERMAL * cp.exp(v / THERMAL) - v), of="voltage"
            ),
            lambda c, *ends: c.shockley_diode(*ends),
        ),
    }
    for name, pair in laws.items():
        own, built_in = map(rectifier_seconds, pair)
        figure, detail = f"{own / built_in:.1f}x a diode's time", f"{own:.3f} s, {built_in:.3f} s"
        report(f"a user's law, {name}", figure, "at most 20x", detail)


def steady_states():
    """In periods of a transient that goes on from the steady state, with the same 100 rows each."""
    cases = {
        "bridge": (bridge(IDEAL, 5), 20e-3),
        "bridge, Shockley diodes and 100 mF": (bridge(SHOCKLEY, 5).replace("100u", "100m"), 20e-3),
        "buck": (buck(5), 10e-6),
        "buck, discontinuous": (buck(100), 10e-6),
        "buck, diode with charges": (buck(5, "Cjo=100p TT=20n"), 10e-6),
        "multiplier of 12 diodes": (multiplier(6), 1e-3),
    }
    for name, (netlist, period) in cases.items():
        circuit, step = parse_netlist(netlist).circuit, period / 100
        shoot = partial(circuit.steady_state, period, step=step)
        run = partial(circuit.transient, step, 30 * period, initial=shoot())
        ours, thirty = (min(timed(each)[0] for _ in range(3)) for each in (shoot, run))
        figure = f"the time of {30 * ours / thirty:.0f} periods"
        report(f"steady state, {name}", figure, "at most 30", f"{ours:.3f} s")


def growth(name, netlist, sizes):
    small, large = (our_seconds(netlist(size), 1) for size in sizes)
    report(
        f"{name}, {sizes[0]:,} to {sizes[1]:,}",
        f"{large / small:.1f}x the time",
        "about 10x",
        f"{small:.2f} s, {large:.2f} s",
    )


def main():
    for cycles in (5, 50):
        name = f"bridge, 10,000 steps over {cycles} cycles"
        beside_ngspice(name, "at most 10x", bridge(IDEAL, cycles), bridge(SHARP, cycles), 5)
    beside_ngspice("three-phase bridge", "at most 8x", three_phase(), repeats=5)
    beside_ngspice("buck, 1,000 cycles", "at most 8x", buck(5))
    beside_ngspice("buck, discontinuous", "at most 8x", buck(100))
    beside_ngspice("buck, diode with charges", "at most 8x", buck(5, "Cjo=100p TT=20n"))
    own_laws()
    steady_states()
    for label, model in (("ideal", "D(Ron=0 Vfwd=0.7)"), ("Shockley", SHOCKLEY)):
        for series, kind in (("R", "ladder"), ("D", "chain")):
            growth(
                f"{label} {kind}, .op",
                lambda n, model=model, series=series: ladder(model, n, ".op", series, "100"),
                (1000, 10_000),
            )
        for analysis in (".dc V1 -5 5 0.1", ".tran 10u 1m"):
            growth(
                f"{label} ladder, {analysis.split()[0]}",
                lambda n, model=model, analysis=analysis: ladder(model, n, analysis),
                (100, 1000),
            )
    beside_ngspice(
        "Shockley ladder of 10,000, .op", "", ladder(SHOCKLEY, 10_000, ".op", "R", "100")
    )


if __name__ == "__main__":
    main()
