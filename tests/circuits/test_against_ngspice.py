"""Netlists against values from ngspice. make_references.py has the command."""

from pathlib import Path

import numpy as np
import pytest

from mvi_cvx.circuits import read_netlist

# The rows are few, to keep the references small.
pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse to show")
HERE = Path(__file__).parent


@pytest.mark.parametrize("path", sorted(HERE.glob("netlists/*.cir")), ids=lambda path: path.stem)
def test_every_voltage_and_source_current_agrees(path):
    lines = (HERE / "references" / f"{path.stem}.csv").read_text().splitlines()
    traces = read_netlist(path).run()
    columns = np.loadtxt(lines[2:], delimiter=",", ndmin=2).T
    for name, expected in zip(lines[1].split(","), columns, strict=True):
        if "time" in traces:
            tolerances = {"rtol": 0, "atol": 5e-3 * np.abs(expected).max()}
        else:
            tolerances = {"rtol": 1e-4, "atol": 1e-9 if name[0] == "v" else 1e-15}
        np.testing.assert_allclose(traces[name], expected, err_msg=name, **tolerances)
