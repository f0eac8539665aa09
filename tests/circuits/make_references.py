"""Write references/NAME.csv for each netlists/NAME.cir, from ngspice.

    python tests/circuits/make_references.py

Each netlist runs as `ngspice -b -r out.raw in.cir` with OPTIONS added, and at DC vntol=1e-9.
A transient gets a largest step of 1/200,000 of its length, and is interpolated to the times that
its .tran asks for.

Each periodic/NAME.cir runs until it has settled, with its .tran step as the largest. The figures of
its last period go into references/periodic.csv.
"""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
OPTIONS = ".options reltol=1e-6 method=gear"
# At 1e-6, ngspice gives up on the flyback's clamp.
LONG_OPTIONS = ".options reltol=1e-5 method=gear"
SCALES = {"m": 1e-3, "u": 1e-6, "n": 1e-9}
# Not the inner nodes of devices, nor currents that ngspice names in its own way.
OURS = re.compile(r"time|v\([^#]*\)|i\([vleh][^.#]*\)")


def ngspice(text):
    """The columns of the one analysis in `text`, by name."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.cir").write_text(text)
        subprocess.run(
            ["ngspice", "-b", "-r", "out.raw", "in.cir"],
            cwd=folder,
            env=os.environ | {"SPICE_ASCIIRAWFILE": "0"},
            check=True,
            capture_output=True,
        )
        header, _, data = Path(folder, "out.raw").read_bytes().partition(b"Binary:\n")
    names = re.findall(r"^\t\d+\t(\S+)", header.decode(), re.MULTILINE)
    return dict(zip(names, np.frombuffer(data).reshape(-1, len(names)).T, strict=True))


def reference(text):
    text = text.replace("\n.end\n", f"\n{OPTIONS}\n.end\n")
    tran = re.search(r"\.tran ([\d.]+)(\w) ([\d.]+)(\w)", text)
    if tran is None:
        text = text.replace(OPTIONS, f"{OPTIONS} vntol=1e-9")
        return {name: column for name, column in ngspice(text).items() if "sweep" not in name}
    step, stop = float(tran[1]) * SCALES[tran[2]], float(tran[3]) * SCALES[tran[4]]
    columns = ngspice(text.replace(tran[0], f"{tran[0]} 0 {stop / 200_000:g}"))
    times = np.append(np.arange(0, stop - step / 1000, step), stop)
    return {name: np.interp(times, columns["time"], values) for name, values in columns.items()}


def last_period(text):
    """The output's mean and ripple, the rms current of V1, and the power that V1 absorbs."""
    tran = re.search(r"\.tran (\S+) \S+ \S+", text)
    columns = ngspice(text.replace(tran[0], f"{tran[0]} {tran[1]}\n{LONG_OPTIONS}"))
    time, out, current = columns["time"], columns["v(out)"], columns["i(v1)"]
    plus, minus = re.search(r"^V1 (\S+) (\S+)", text, re.MULTILINE).groups()
    voltage = columns[f"v({plus})"] - columns.get(f"v({minus})", 0.0)

    def mean(values):
        return np.sum(np.diff(time) * (values[1:] + values[:-1]) / 2) / np.ptp(time)

    return mean(out), np.ptp(out), mean(current**2) ** 0.5, mean(voltage * current)


def main():
    banner = subprocess.run(["ngspice", "--version"], capture_output=True, text=True).stdout
    origin = f"# {re.search(r'ngspice-[0-9]+', banner)[0]}, {OPTIONS}, by make_references.py"
    for path in sorted(HERE.glob("netlists/*.cir")):
        columns = {n: v for n, v in reference(path.read_text()).items() if OURS.fullmatch(n)}
        np.savetxt(
            HERE / "references" / f"{path.stem}.csv",
            np.column_stack(list(columns.values())),
            fmt="%.7g",
            delimiter=",",
            header=f"{origin}\n{','.join(columns)}",
            comments="",
        )
    write_periodic(origin.replace(OPTIONS, LONG_OPTIONS))


def write_periodic(origin):
    lines = [origin, "netlist,mean,ripple,rms,power"]
    for path in sorted(HERE.glob("periodic/*.cir")):
        lines.append(",".join([path.stem, *(f"{x:.7g}" for x in last_period(path.read_text()))]))
    (HERE / "references" / "periodic.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
