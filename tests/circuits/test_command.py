"""The command, and the files that it writes."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mvi_cvx import __version__
from mvi_cvx._cli.main import main
from mvi_cvx.circuits import Circuit, parse_netlist

RECTIFIER = """Costs $5 \\frac $
V1 In 0 SIN(0 2 1)
D1 In Out ideal
R1 Out 0 4
.model ideal D(Ron=0 Vfwd=0)
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(ending, *options):
        Path("in.cir").write_text(RECTIFIER + ending)
        return main(["circuit", "in.cir", *options])

    return run


@pytest.mark.parametrize(
    ("analysis", "first", "row"),
    [
        (".tran 0.25 1", "time,", [0.25, 2, 2, -0.5, 0.5, 0.5]),
        (".dc V1 -1 1 2", "v1,", [1, 1, 1, -0.25, 0.25, 0.25]),
        (".op", "", [0, 0, 0, 0, 0]),
    ],
)
def test_csv_and_plot(command, capsys, analysis, first, row):
    assert command(analysis, "--csv", "out.csv", "--plot", "out.png") == 0
    header, *rows = Path("out.csv").read_text().splitlines()
    assert header == f"{first}v(in),v(out),i(v1),i(d1),i(r1)"
    np.testing.assert_allclose(np.loadtxt(rows[:2][-1:], delimiter=","), row)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr() == ("", "")


def test_without_an_output_it_prints_a_summary(command, capsys):
    assert command(".op\n.tran 0.25 1") == 0
    out, err = capsys.readouterr()
    assert ["v(out)", "0", "0", "0", "2"] in [line.split() for line in out.splitlines()]
    assert err == "mvi-cvx: warning: in.cir: running .tran only; use --analysis for op.\n"


@pytest.mark.parametrize(
    ("ending", "options", "message"),
    [
        ("D2 in 0 ideal\n.tran 0.25 1", [], "in.cir, line 2: at t = 0.25 s, v1 is shorted"),
        ("\x1b[2J a 0 1", [], "in.cir, line 6: ?[2j: unsupported device"),
        (".op", ["--analysis", "dc"], "in.cir: there is no .dc analysis"),
        (".op", ["--plot", "missing/out.png"], "missing/out.png: No such file"),
        (".op", ["--plot", "out.txt"], "must end in .png"),
        (".op", ["--plot", "out.png", "--trace", "v(x)"], "There is no trace 'v(x)'"),
        (".op", ["--csv", "in.cir"], "would overwrite the netlist"),
    ],
)
def test_a_failure_is_one_line_and_loses_nothing(command, capsys, ending, options, message):
    Path("out.csv").write_text("precious")
    assert command(ending, "--csv", "out.csv", *options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert Path("out.csv").read_text() == "precious"
    assert sorted(path.name for path in Path().iterdir()) == ["in.cir", "out.csv"]


def test_a_missing_file(tmp_path, capsys):
    assert main(["circuit", str(tmp_path / "none.cir")]) == 1
    assert "none.cir: No such file" in capsys.readouterr().err


def test_a_param_is_overridden(command, capsys):
    ending = ".param bias=1\nV2 p 0 {bias}\nR2 p 0 1\n.op"
    assert command(ending, "--param", "Bias = 4k7", "--csv", "out.csv") == 0
    assert "4700.0" in Path("out.csv").read_text()
    assert command(ending, "--param", "bais=2") == 1
    assert "no .param bais to override" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        command(ending, "--param", "bias")
    assert "expected NAME=VALUE" in capsys.readouterr().err


def test_a_terminal_gets_a_progress_bar(command, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    assert command(".tran 0.25 1") == 0
    assert "transient [" in terminal.getvalue()


def test_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["circuit", "--help"])
    assert "--csv OUT" in capsys.readouterr().out


def test_version_from_the_module():
    run = subprocess.run(
        [sys.executable, "-m", "mvi_cvx", "--version"],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
    )
    assert (run.returncode, run.stdout) == (0, f"mvi-cvx {__version__}\n")


def test_a_name_never_becomes_a_spreadsheet_formula(tmp_path):
    circuit = Circuit()
    circuit.voltage_source("=1+1", "a,b", "0", 0)
    circuit.dc_sweep("=1+1", [2]).to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == '\'=1+1,"v(a,b)",i(=1+1)\n2.0,2.0,0.0\n'


def test_a_nested_sweep_is_drawn_as_separate_curves():
    traces = parse_netlist("t\nV1 a b 0\nV2 b 0 0\n.dc V1 0 1 1 V2 0 10 10").run()
    (curve,) = traces.plot("V(a)").lines
    np.testing.assert_array_equal(curve.get_ydata(), [0, 1, np.nan, 10, 11])
