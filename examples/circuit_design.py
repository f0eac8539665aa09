"""Size a rectifier's capacitor by a sweep, and solve a clipper's inequality by RIPCM.

It saves a plot of the sweep if matplotlib is installed.
"""

from importlib.util import find_spec

import cvxpy as cp
import numpy as np

from mvi_cvx.circuits import Circuit, Sine

microfarads = cp.Parameter(pos=True, name="capacitance (µF)")
supply = Circuit("Bridge rectifier")
supply.voltage_source("V1", "a", "b", Sine(amplitude=17, frequency=50), series_resistance=0.5)
for k, (anode, cathode) in enumerate([("a", "out"), ("b", "out"), ("0", "a"), ("0", "b")], 1):
    supply.diode(f"D{k}", anode, cathode, forward_voltage=0.7)
supply.capacitor("C1", "out", "0", 1e-6 * microfarads)
supply.resistor("load", "out", "0", 50)


def measure(circuit):
    period = circuit.steady_state(1 / 50)
    return {"ripple (V)": period.ripple("v(out)"), "rms current (A)": period.rms("i(V1)")}


sizes = np.array([470, 680, 1000, 1500, 2200, 3300, 4700, 6800])
sweep = supply.sweep({microfarads: sizes}, measure)
microfarads.value = sizes[sweep.stack("ripple (V)") < 1].min()
chosen = supply.steady_state(1 / 50)
print(f"{microfarads.value:.0f} µF is the least that keeps the ripple below 1 V:")
print(f"  output     {chosen.mean('v(out)'):.2f} V, ripple {chosen.ripple('v(out)'):.3f} V")
print(f"  efficiency {-chosen.power('load') / chosen.power('V1'):.1%}")

if find_spec("matplotlib"):
    ax = sweep.plot()
    ax.axhline(1, color="0.6", linewidth=1, linestyle="--")
    ax.set(title=supply.title, xscale="log")
    ax.figure.set_size_inches(7, 3.2)
    ax.figure.savefig("capacitor.png", dpi=110, bbox_inches="tight")
    print("saved capacitor.png")

clipper = Circuit("Clipper")
clipper.voltage_source("V1", "in", "0", 9)
clipper.resistor("R1", "in", "out", 1e3)
clipper.diode("D1", "out", "ref", forward_voltage=0.7)
clipper.voltage_source("Vref", "ref", "0", 2)
clipper.diode("D2", "0", "out", forward_voltage=0.7)

problem = clipper.problem()
result = problem.solve("ripcm")
print(f"The clipper's inequality is {result.status} by RIPCM in {result.iterations} iterations:")
for variable in problem.x:
    print(f"  {variable.name()} = {1e3 * variable.value:z.3f} mA")
print(f"  v(out) = {clipper.operating_point('ripcm')['v(out)']:.3f} V")
