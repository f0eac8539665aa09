"""Circuits of diodes, switches and transistors, declared in Python or read from a SPICE netlist."""

from mvi_cvx.circuits._circuit import Circuit
from mvi_cvx.circuits._errors import CircuitError, NetlistWarning, StabilityWarning
from mvi_cvx.circuits._netlist.netlist import Netlist, parse_netlist, read_netlist
from mvi_cvx.circuits._traces import Traces
from mvi_cvx.circuits._waveforms import PiecewiseLinear, Pulse, Sine

__all__ = [
    "Circuit",
    "CircuitError",
    "Netlist",
    "NetlistWarning",
    "PiecewiseLinear",
    "Pulse",
    "Sine",
    "StabilityWarning",
    "Traces",
    "parse_netlist",
    "read_netlist",
]
