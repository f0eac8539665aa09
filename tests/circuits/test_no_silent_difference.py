"""What changes a result in ngspice is honoured, or else warned about by name."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvi_cvx.circuits import NetlistWarning, parse_netlist

pytestmark = pytest.mark.filterwarnings("error::mvi_cvx.circuits.NetlistWarning")
DIODE = "V1 in 0 5|R1 in a 1k|D1 a 0 dd|.model dd D"
BLOCKED = "V1 in 0 10|D1 0 a dd|.model dd D"
DECAY = "V1 in 0 0|R1 in a 1k|C1 a 0 1u"
CALLED = ".param r=1k k=7|I1 0 a 1|.subckt s p {}|R1 p 0 {{k}}|.ends|X1 a s {}"


def read(lines):
    return parse_netlist("title\n" + lines.replace("|", "\n"))


def run(lines):
    """The traces, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        traces = read(lines).run()
    return traces, [str(warning.message) for warning in caught]


# The last value of v(a) in ngspice 39.
@pytest.mark.parametrize(
    ("lines", "value"),
    [
        (f"{DIODE}|.control|option temp=100|op|.endc", 0.5713),
        (f"{DIODE}|.temp 40|.control|set temp = 100 color0=white|run|.endc|.op", 0.5713),
        (f"{DIODE}|.param hot=100|.temp {{hot}}|.options temp=0", 0.5713),
        (f"{DIODE}|.options temp=0|.options reltol=1e-4 TEMP=100 noacct", 0.5713),
        ("I1 0 a 1m|D1 a 0 dd|.model dd D|.options tnom=50", 0.73985),
        ("I1 0 a 1m|D1 a 0 dd|.model dd D(is 1e-12)", 0.53601),
        ("I1 0 a 1m|D1 a 0 dd|.model dd D(rs=10 area=2)", 0.64219),
        (f"{BLOCKED}|R1 in a 100meg|.options gmin=1e-9", 9.091),
        (f"{BLOCKED}|R1 in a 1meg|.options rshunt=1meg", 5.0),
        ("I1 0 a 1|L1 a 0 1m|.options rseries=10", 10.0),
        ("V1 a b 2|R1 a b 1k|V2 c 0 1|R2 c 0 1k|.options rshunt=1g", 1.0),
        (
            "V1 in 0 PULSE(0 1 0 1n 1n 1 2)|R1 in a 1meg|D1 0 a dd|.model dd D|.options cshunt=1n"
            "|.tran 10u 1m",
            0.632,
        ),
        ("I1 0 a 1|D1 a 0 dd|.model dd D(is=14n n=1.98 rs=0.034 ikf=44m)", 1.124),
        ("I1 0 a 5m|D1 0 a zz|.model zz D(bv=3.3 ibv=5m nbv=8)", 3.3),
        (
            "V1 in 0 PULSE(10 -10 1u 10n 10n 10u 20u)|R1 in a 1k|D1 a 0 dd"
            "|.model dd D(tt=5u cjo=30p)|.tran 10n 3u",
            0.681,
        ),
        (f"{DECAY}|.nodeset v(a)=3|.tran 10u 1m uic", 1.104),
        (f"{DECAY}|.nodeset all=3|.tran 10u 1m uic", 1.104),
        (f"{DECAY}|.nodeset v(a)=9|.ic v(a) 3|.tran 10u 1m uic", 1.104),
        (f"{DECAY}|.nodeset v(a)=3|.tran 10u 1m", 0),
        ("I1 0 a 1|R1 a 0 1k tc=0.01 1e-4|.temp 47", 1240),
        ("I1 0 a 1|R1 a 0 1k tc1=0.01 temp=37|.temp 47", 1100),
        ("I1 0 a 1|R1 a 0 film 1k dtemp=10|.model film R(tc1=0.01)|.temp 47", 1300),
        ("I1 0 a 1|R1 a 0 fixed|.model fixed R(r=2)", 2),
        ("I1 0 a 1|R1 a 0 {twice(k)}|.func twice(x) {2 * x}|.param k=3 x=5", 6),
        ("I1 0 a 1|R1 a 0 \\\\|2", 2),
        (".func f(x) {2 * x}|.func f(x) {3 * x}|I1 0 a 1|R1 a 0 {f(1)}", 3),
        ("I1 0 a 1m|D1 a 0 dd|.model dd D(|+ IS=1e-14|+ N=1|)|.op", 0.6551),
        ("I1 0 a 1m|R1 a 0 -2k|R2 a 0 1k", 2),
        (
            "Vp p 0 15|Vi i 0 1m|Rc1 p a 5k|Rc2 p c 5k|Q1 a i e1 q|Q2 c 0 e2 q|Re1 e1 t -40"
            "|Re2 e2 t -40|It t 0 200u|.model q NPN(IS=8e-16 BF=500)",
            14.48959,
        ),
        (CALLED.format("r=2k k=1", "r=3k k={r*2}"), 6000),
        (CALLED.format("k=1 r=2k", "k={r*2} r=3k"), 6000),
        (CALLED.format("r=2k k=1", "k={r*2}"), 4000),
        (CALLED.format("r=2k k=1", "r={r} k={r*2}"), 2000),
        (CALLED.format("k=1", "k={k*2}"), 14),
        (CALLED.format("k=1|.param r=5k", "k={r}"), 5000),
        ("I1 0 a 1|V1 c 0 0.6|S1 a 0 c 0 s|.model s SW(vt=1 vh=0.5)", 1e12),
        ("I1 0 a 1|V1 c 0 0.6|S1 a 0 c 0 s ON|.model s SW(vt=1 vh=0.5)", 1),
        ("I1 0 a 1|V1 c 0 0|S1 a 0 c 0 s|.model s SW", 1),
    ],
)
def test_honoured(lines, value):
    assert np.ravel(read(lines).run()["v(a)"])[-1] == pytest.approx(value, rel=5e-4, abs=1e-9)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (".options gshunt=1m", "line 7: the option gshunt is ignored"),
        (".options reltol=1m novel", "the option novel is ignored"),
        (".options temp 60", "the option temp is ignored: expected temp=value"),
        (".options gmin=tiny", "the option gmin is ignored: bad number"),
        (".temp -300", "the option temp is ignored: .* absolute zero"),
        (".temp 0 50", "only the first temperature"),
        (".subckt s p|R1 p 0 1|.temp 9|.ends|X1 a s|X2 a s", "temp is ignored inside a subcircuit"),
        (".step param r 1 2 1", r"\.step is not supported"),
        (".nodeset v(nowhere)=1", "there is no node 'nowhere'"),
        (".nodeset nonsense", r"\.nodeset is ignored"),
        (".control|alter R1 2k|.endc", "line 8: alter is ignored"),
        (".control|stop when v(a) > 1|.endc", "stop is ignored"),
        (".control|op|option temp=50|.endc", "line 9: option temp is ignored"),
        (".control|if 0|set temp=50|end|.endc", "set temp is ignored"),
        (".control|set ramptime=1m|.endc", "the option ramptime is ignored"),
        (".control|option cshunt=1n|.endc", "cshunt is ignored here"),
        (".control|repeat 3|op|end|.endc", "op is taken once"),
        (".control|tran 1m 2m $start|.endc", r"\$start and the rest of the line are ignored"),
        (".tran 1m 2m|.control|tran 1m last|.endc", "tran is ignored: bad number 'last'"),
        ("*# alter R1 2k", r"alter after \*# is ignored"),
        ("D2 a 0 m|.model m D(Cjo=2p cjsw=1p jsw=0 nbvl=2 mfg=Acme Iave=1)", "ignoring CJSW, NBVL"),
        ("D2 a 0 m|.model m D(TT=soon)", "model m: TT is ignored: bad number"),
        ("D2 a 0 m|.model m D(Isr=1n)", "ISR has no NR"),
        ("D2 a 0 m|.model m D(Is=1e-30)", "IS is raised"),
        ("D2 a 0 m temp=50|.model m D(trs1=1m tbv1=0)", "ignoring TRS1, although the temperature"),
        ("Q1 in a 0 m|.model m NPN(PTF=30 RCO=0 KF=1 Vceo=40)", "model m: ignoring PTF"),
        ("Q1 in a 0 m 2|.model m NPN", "q1: ngspice 39 counts the area twice"),
        ("Q1 in a 0 m OFF|.model m NPN", "q1: OFF is ignored"),
        ("Q1 in a 0 m IC=0.6,5|.model m NPN", "q1: IC= is ignored"),
        ("S1 a 0 a 0 m|.model m SW(Vt=9 Vh=-1)", "a negative VH is ignored"),
        ("S1 a 0 a 0 m|.model m SW(Vt=9 Ilimit=1)", "ignoring ILIMIT"),
        ("R2 a 0 m 1k|.model m RES(R=2)", "the model's R is ignored"),
        ("R2 a 0 {9 + (-2)**3}", "ngspice drops it"),
        ("V2 b 0 SIN(0 1 1k 0 0 0 3)", "it stops after 3 cycles"),
        (".param r=1|.subckt s p k=1 r=2|R1 p 0 {k}|.ends|X1 a s r={3*r} k={r}", "k uses r"),
        ("R2 a ouput 1k|C2 a other 1n", "line 7: node ouput is dangling: only r2.* other"),
        ("V2 vc 0 9|R2 vcc a 1k|R3 vcc 0 1k", "line 7: node vc is dangling: only v2"),
        (".control|.include plots.txt|.endc", r"line 8: \.include is ignored"),
        ("V2 b 0|R2 a b 1k", "line 7: v2 has no value, so it is 0"),
        ("V2 b 0 AC 1|R2 a b 1k", "v2 has no value but AC"),
    ],
)
def test_warned_about_once(lines, message):
    (warning,) = run(f".op|{DIODE}|{lines}")[1]
    assert re.search(message, warning)


@pytest.mark.parametrize(
    "lines",
    [
        ".options method=gear itl4=100 savecurrents plotwinsize=0|.meas op x find v(a)|.save all",
        ".control|set filetype=ascii|let x = v(a)|x = 2 * x|op|wrdata out.txt x|quit|.endc",
        "D2 0 a m|.model m D(level=1 trs1=1m kf=1 bv_max=9 ibvl=0 type=silicon)",
        "R2 a NC_01 1k|R3 a unconnected-_R3-Pad2_ 1k",
        "V2 a b|R2 b 0 1T|H1 c 0 V2 1",
        "V2 b 0|.dc V2 0 0 1",
        "V2 b 0 DC 0 AC 1|R2 a b 1T",
        "V2 a b ac 0 dc 0|R2 b 0 1T",
    ],
)
def test_harmless(lines):
    assert read(f"{DIODE}|{lines}").run("op")["v(a)"] == pytest.approx(0.6929, 1e-4)


@pytest.mark.parametrize(("script", "stop"), [("tran 1m 40m", 0.04), ("run|tran 1m 40m", 0.002)])
def test_the_analysis_that_ngspice_runs_first_is_run(script, stop):
    traces, (warning,) = run(f"V1 a 0 SIN(0 1 50)|R1 a 0 1k|.tran 1m 2m|.control|{script}|.endc")
    assert traces["time"][-1] == stop
    assert "only the first .tran is run" in warning


# Whether ngspice 39 has the switch closed in each of six milliseconds, or points of a sweep.
@pytest.mark.parametrize(
    ("gate", "model", "analysis", "closed"),
    [
        ("PULSE(0 5 1m 1u 1u 1m 2m)", "vt=0", ".tran 0.1m 5.5m 0.5m", "110101"),
        ("PULSE(0 5 1m 1u 1u 1m 2m)", "vt=5", ".tran 0.1m 5.5m 0.5m", "010101"),
        ("PULSE(-5 0 1m 1u 1u 1m 2m)", "vt=0", ".tran 0.1m 5.5m 0.5m", "010101"),
        ("PULSE(5 0 1m 1u 1u 1m 2m)", "vt=0", ".tran 0.1m 5.5m 0.5m", "101010"),
        ("PULSE(0 -5 1m 1u 1u 1m 2m)", "vt=0", ".tran 0.1m 5.5m 0.5m", "101010"),
        ("PULSE(0 1 1m 1u 1u 1m 2m)", "vt=0.5 vh=0.5", ".tran 0.1m 5.5m 0.5m", "000000"),
        ("PULSE(0 2 1m 1u 1u 1m 2m)", "vt=0.5 vh=0.5", ".tran 0.1m 5.5m 0.5m", "011111"),
        ("0", "vt=0", ".dc Vg -2 2 1", "00111"),
        ("0", "vt=0", ".dc Vg 2 -2 -1", "11000"),
        ("0", "vt=0 vh=1", ".dc Vg 2 -2 -1", "11110"),
    ],
)
def test_a_control_that_lands_on_the_threshold(gate, model, analysis, closed):
    lines = f"V1 in 0 1|Vg g 0 {gate}|S1 in a g 0 s|R1 a 0 1k|.model s SW({model})|{analysis}"
    traces = read(lines).run()
    values = traces["v(a)"][:: 10 if "time" in traces else 1]
    assert "".join(str(round(value)) for value in values) == closed


def test_a_source_that_reaches_nothing():
    assert "node 1 is dangling" in run("V1 1 0 5|R1 2 0 1k|C1 2 0 1u")[1][0]


def test_a_waveform_without_an_analysis():
    assert "without the waveform of v1" in run("V1 a 0 SIN(0 1 50)|R1 a 0 1k")[1][0]


@pytest.mark.parametrize(
    "first", ["C1 out 0 4.7u IC=0", "L1 out 0 1m Rser=1", "Dz 0 out dm", "Gm out 0 in 0 1m"]
)
def test_an_element_taken_as_the_title(first):
    rest = "\nV1 in 0 1\nD1 in out dm\nR1 out 0 2.2k\n.model dm D"
    name = f"i({first.split()[0]})"
    with pytest.warns(NetlistWarning, match="line 1: the first line is the title"):
        assert name not in parse_netlist(first + rest).run()
    assert name in parse_netlist("\n" + first + rest).run()


@pytest.mark.parametrize(("tran", "warns"), [("1m", False), ("0 1m", False), ("10u 1m", True)])
def test_zero_edges_leave_a_pulse_its_area(tran, warns):
    traces, said = run(f"I1 0 a PULSE(0 5 0 0 0 2u 10u)|C1 a 0 1m|.tran {tran} uic")
    assert traces["v(a)"][-1] == pytest.approx(1, 2e-3)
    assert any("would swallow the pulse" in warning for warning in said) == warns


def test_zero_edges_agree_with_ngspice_at_a_short_step():
    traces, _ = run("V1 in 0 PULSE(0 5 0 0 0 2u 10u)|R1 in a 1k|C1 a 0 1u|.tran 10m")
    assert traces["v(a)"][-1] == pytest.approx(1.001, 5e-3)


def test_a_three_phase_bridge_with_snubbers():
    phases = "|".join(
        f"V{k} a{k} n SIN(0 300 50 0 0 {-120 * k})|L{k} a{k} b{k} 10n|R{k} b{k} c{k} 0.5"
        f"|Xu{k} c{k} p valve|Xl{k} 0 c{k} valve"
        for k in range(3)
    )
    valve = ".subckt valve a k|D1 a k dd|Rs k m 10k|Cs m k 10n|.ends|.model dd D(rs=0.01)"
    traces = read(f"{phases}|{valve}|C1 p 0 1000u|Rload p 0 25|.tran 10u 100m").run()
    assert traces["v(p)"][-1] == pytest.approx(482.34, 1e-4)


@given(st.floats(0.01, 0.99), st.floats(1e-3, 10))
def test_zero_edges_leave_every_pulse_both_its_levels(width, step):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        netlist = read(f"V1 a 0 PULSE(0 1 0 0 0 {width} 1)|.tran {step} 10")
    values = netlist.circuit._parts()[0].waveform(np.linspace(1.001, 1.9999, 1000))
    assert values.max() == 1
    assert values[-1] < 0.03
    assert values.mean() < 2 * width + 2e-3


@pytest.mark.parametrize(("model", "peak"), [("D", 11.29), ("D(Ron=0 Vfwd=1)", 11)])
def test_rows_that_miss_the_waveform(model, peak):
    traces, (warning,) = run(
        f"V1 in 0 SIN(0 12 50)|D1 in a d|R1 a 0 2k|.model d {model}|.tran 10m 200m"
    )
    assert "line 6: the rows, 0.01 s apart, are too coarse to show v(in), v(a)" in warning
    assert np.abs(traces["v(a)"]).max() < 1e-6
    (row,) = (line.split() for line in repr(traces).splitlines() if line.startswith("v(a)"))
    assert float(row[-1]) == pytest.approx(peak, 5e-3)
    assert traces.plot("v(a)").lines[0].get_ydata().max() == pytest.approx(peak, 5e-3)


def test_a_tight_reltol_makes_a_transient_more_accurate():
    def error(reltol):
        tank = "L1 a 0 1m|C1 a 0 1u IC=1|.tran 10u 1m uic"
        traces = read(f"{tank}|.options reltol={reltol}").run()
        return np.abs(traces["v(a)"] - np.cos(traces["time"] / 1e-9**0.5)).max()

    assert error(1e-8) < 1e-7 < error(1e-3) == error(0.1)
