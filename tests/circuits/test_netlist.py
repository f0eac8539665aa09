"""What netlists mean."""

import gc
import warnings
from pathlib import Path

import numpy as np
import pytest

from mvi_cvx.circuits import CircuitError, NetlistWarning, parse_netlist, read_netlist

pytestmark = pytest.mark.filterwarnings("error::mvi_cvx.circuits.NetlistWarning")
EXAMPLES = Path(__file__).parents[2] / "examples" / "netlists"


def run(*lines):
    return parse_netlist("\n".join(["title", *lines])).run()


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "1MEG": 1e6,
        "1M": 1e-3,
        "2mil": 50.8e-6,
        "10uF": 1e-5,
        "1F": 1e-15,
        "4k7": 4700,
        "4R7": 4.7,
        "2Meg2": 2.2e6,
        "4.7µ": 4.7e-6,
        "4μ7": 4.7e-6,
        "10kΩ": 1e4,
        "10Volts": 10,
        "2A": 2,
        "-.5E+3k": -5e5,
        "−3.": -3,
        "1t": 1e12,
        "{2 * (half + 1k) / 4}": 500.25,
        "'-2**2 + max(1, sqrt(9))'": -1,
        "half": 0.5,
    }.items(),
)
def test_numbers(text, value):
    traces = run(f"V1 a 0 {text}", ".param half={one/2}, one = 1")
    assert traces["v(a)"] == pytest.approx(value, rel=1e-14, abs=0)


DIVIDER = (
    "Teiler für 5 µA\nV1 In 0 3\nI1 0 out 500µ ; 25 °C\nR1 in OUT 1k\nR2 out GND 2k\n.op\n.end\n"
)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "mark"),
    [
        ("cp1252", ""),
        *((e, m) for e in ("utf-8", "utf-16-le", "utf-16-be") for m in ("", "\ufeff")),
    ],
)
def test_encodings(tmp_path, encoding, mark, newline):
    path = tmp_path / "divider.cir"
    path.write_bytes((mark + DIVIDER.replace("\n", newline)).encode(encoding))
    netlist = read_netlist(path)
    assert netlist.circuit.title == "Teiler für 5 µA"
    close(netlist.run()["v(out)"], 7 / 3)


def test_comments_continuations_and_ignored_directives():
    traces = run(
        "  * a comment",
        "V1\ta 0 $ the supply",
        "* between a line and its continuation",
        "",
        "+ DC=6 AC 1 90 // volts",
        "R1 (a, N$1) R = 1k tc=0.001,0 ; upper",
        "R2 N$1 0 4k m=2",
        ".options reltol=1e-6 temp=27",
        ".print dc v(a)",
        ".control",
        "shell touch something",
        ".endc",
        ".END",
    )
    close(traces["v(n$1)"], 4)
    assert list(traces) == ["v(a)", "v(n$1)", "i(v1)", "i(r1)", "i(r2)"]


def test_a_netlist_as_ltspice_writes_it():
    netlist = parse_netlist(
        "* C:\\Users\\me\\Draft1.asc\n"
        "V1 N001 0 SINE(0 5 1k) Rser=100\n"
        "D1 N001 out Ideal\n"
        "R1 out 0 400 tol=1 pwr=0.25\n"
        ".model D D\n"
        ".lib C:\\LTspice\\lib\\cmp\\standard.dio\n"
        ".model Ideal D(Ron=0 Vfwd=0)\n"
        ".tran 2m\n"
        ".backanno\n"
        ".end\n"
    )
    traces = netlist.run()
    assert len(traces["time"]) == 1001
    close(traces["v(out)"], np.maximum(4 * np.sin(2e3 * np.pi * traces["time"]), 0))


def test_ltspice_diode_parameters_and_their_defaults():
    lines = "V1 a 0 0", "D1 a 0 full", "D2 a 0 bare", ".dc V1 -7 3 5"
    traces = run(*lines, ".model full D Ron=2 Roff=1k Vfwd=1 Vrev=5", ".model bare D(Vfwd=0.5)")
    close(traces["i(d1)"], [-1.005, -0.002, 1.001])
    close(traces["i(d2)"], [0, 0, 2.5])


# The values are those that ngspice 39 gives at every 0.25 ms.
@pytest.mark.parametrize(
    ("source", "values"),
    {
        "SIN(1 2 1k 1m 0 30)": [2, 2, 2, 2, 2, 1 + 3**0.5, 0, 1 - 3**0.5, 2],
        "DC 3 PWL(1m 1 2m 2)": [1, 1, 1, 1, 1, 1.25, 1.5, 1.75, 2],
        "PULSE(0 1 0.25m 0.1m 0.1m 0.3m 1m 2)": [0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0],
        "PWL(0 0 0.5m 1 1m 3) r=0.5m td=0.25m": [0, 0, 0.5, 1, 2, 3, 2, 3, 2],
        "PULSE(0 1 -0.25m 0.5m)": [0.5, 1, 1, 1, 1],
    }.items(),
)
def test_sources(source, values):
    close(run(f"V1 a 0 {source}", ".tran 0.25m 3m")["v(a)"][: len(values)], values)


def test_waveform_defaults_come_from_tran():
    traces = run("V1 a 0 SIN(0 1)", "V2 b 0 PULSE 0 1 0.5 0 0 1", ".tran 1 4")
    close(traces["v(a)"], [0, 1, 0, -1, 0])
    close(traces["v(b)"], [0, 0.5, 1, 0.5, 0])


def test_each_analysis_of_a_netlist():
    netlist = parse_netlist("t\nV1 a 0 DC 5 SIN(1 1 1)\n.op\n.dc v1 0.3 0 -0.1\n.tran 0.25 1 0.5")
    assert netlist.analyses == ("tran", "dc", "op")
    close(netlist.run()["v(a)"], [1, 0, 1])
    assert netlist.run("dc")["v1"].tolist() == [0.3, 0.2, 0.1, 0]
    assert netlist.run("op")["v(a)"] == 5


def test_an_analysis_inside_a_control_block_is_found():
    close(run("V1 a 0 1", ".control", "dc V1 0 2 1", "plot v(a)", ".endc")["v(a)"], [0, 1, 2])


def test_initial_conditions():
    lines = "C1 a 0 1 IC=2", "R1 a 0 1", "C2 b 0 1", "R2 b 0 1", "L1 c 0 1 ic=4", "R3 c 0 1"
    decay = np.exp(-np.arange(3))
    traces = run(*lines, ".ic V(a)=7 v( b ) = 3", ".tran 1 2 UIC")
    close([traces["v(a)"], traces["v(b)"], traces["i(l1)"]], np.outer([2, 3, 4], decay))
    with pytest.warns(NetlistWarning, match="line 2: c1: IC= has no effect without uic"):
        traces = run(*lines, ".ic v(a)=7", ".tran 1 2")
    close([traces["v(a)"], traces["v(b)"], traces["i(l1)"]], np.outer([7, 0, 0], decay))


def test_subcircuits_keep_their_nodes_models_and_parameters_apart():
    traces = run(
        ".global supply",
        ".param drop=1 r=1k",
        "V1 supply 0 10",
        "Xa mid pair",
        "Xb other pair params: drop = {drop + 1}",
        "D1 supply top local",
        "R1 top 0 1",
        ".model local D(Ron=0 Vfwd=0.25)",
        ".subckt pair out params: drop=0.5 r={r}",
        ".model local D(Ron=0 Vfwd={drop})",
        ".subckt one a b",
        "D1 a b local",
        ".ends one",
        "X1 supply mid one",
        "X2 mid out one",
        "R1 out gnd {r}",
        ".ends",
    )
    names = "v(mid)", "v(xa.mid)", "v(other)", "v(xb.mid)", "v(top)", "i(xb.x1.d1)"
    close([traces[name] for name in names], [9, 9.5, 6, 8, 9.75, 6e-3])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (".model m D(Ron=1 Is=1n)", "model m: ignoring IS"),
        (".model m D\n.ac dec 10 1 1k", ".ac is not supported"),
        (".model m D\n.end\nR9 a 0 1k", "what follows .end is ignored"),
        (".model m D\nV2 c 0 PULSE(0 1 0 1m 1m 0 2m)", "a pulse width of 0 means the stop time"),
    ],
)
def test_what_is_ignored_draws_one_warning(line, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(".op", "V1 a 0 1", "R1 a b 1k", "D1 b 0 m", "D2 b 0 m", line)
    assert [message in str(warning.message) for warning in caught] == [True]


def test_the_first_line_is_the_title_whatever_it_says():
    with pytest.warns(NetlistWarning, match="line 1: the first line is the title"):
        netlist = parse_netlist("R0 a 0 1\nV1 a 0 1\nR1 a 0 1k")
    close(netlist.run()["i(v1)"], -1e-3)
    for start in ("", "Diode clipper at 5 V", "\nRC filter", ".title A"):
        close(parse_netlist(f"{start}\nV1 a 0 1\nR1 a 0 1k").run()["i(v1)"], -1e-3)


@pytest.mark.parametrize(
    ("name", "peak"),
    [("bridge_rectifier", 10), ("zener_regulator", 5.1), ("voltage_multiplier", 37.6)],
)
def test_the_example_netlists_reach_their_design_values(name, peak):
    assert read_netlist(EXAMPLES / f"{name}.cir").run()["v(out)"].max() == pytest.approx(peak, 0.02)


@pytest.mark.parametrize("running", [True, False])
def test_a_refused_netlist_leaves_the_garbage_collector_as_it_was(running):
    (gc.enable if running else gc.disable)()
    try:
        with pytest.raises(CircuitError, match="no ground"):
            parse_netlist("title\nV1 a b 1\nR1 a b 1")
        assert gc.isenabled() == running
    finally:
        gc.enable()
