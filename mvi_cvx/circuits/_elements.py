"""The elements of a circuit, as plain records."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mvi_cvx.circuits._waveforms import Waveform

GROUND = "0"

#: The parameters of a Gummel-Poon transistor, with SPICE's defaults. None stands for RB in RBM,
#: and for the circuit's nominal temperature in TNOM.
GUMMEL_POON: dict[str, float | None] = {
    **{"is": 1e-16, "bf": 100.0, "nf": 1.0, "vaf": 0.0, "ikf": 0.0, "ise": 0.0, "ne": 1.5},
    **{"br": 1.0, "nr": 1.0, "var": 0.0, "ikr": 0.0, "isc": 0.0, "nc": 2.0, "nkf": 0.5},
    **{"rb": 0.0, "irb": 0.0, "rbm": None, "re": 0.0, "rc": 0.0},
    **{"cje": 0.0, "vje": 0.75, "mje": 0.33, "tf": 0.0, "xtf": 0.0, "vtf": 0.0, "itf": 0.0},
    **{"cjc": 0.0, "vjc": 0.75, "mjc": 0.33, "xcjc": 1.0, "tr": 0.0},
    **{"cjs": 0.0, "vjs": 0.75, "mjs": 0.0, "fc": 0.5},
    **{"xtb": 0.0, "eg": 1.11, "xti": 3.0, "tnom": None},
}


@dataclass(frozen=True)
class Options:
    """What holds for the whole circuit. `Circuit` explains each."""

    temperature: float = 27.0
    nominal_temperature: float = 27.0
    gmin: float = 1e-12
    shunt_resistance: float = math.inf
    shunt_capacitance: float = 0.0


@dataclass(frozen=True)
class Element:
    """Its voltage is v(plus) - v(minus), and its current flows through it from plus to minus."""

    name: str
    plus: str
    minus: str

    @property
    def terminals(self) -> tuple[str, ...]:
        return self.plus, self.minus


@dataclass(frozen=True)
class Resistor(Element):
    resistance: float


@dataclass(frozen=True)
class Store(Element):
    """An element with a state: a capacitor's voltage or an inductor's current."""

    value: float
    initial: float | None
    series_resistance: float


class Capacitor(Store):
    pass


class Inductor(Store):
    pass


@dataclass(frozen=True)
class Source(Element):
    waveform: Waveform
    dc: float | None = None
    series_resistance: float = 0.0


class VoltageSource(Source):
    pass


class CurrentSource(Source):
    pass


@dataclass(frozen=True)
class PiecewiseLinearDiode(Element):
    forward_voltage: float
    on_resistance: float
    off_resistance: float
    breakdown_voltage: float
    breakdown_resistance: float


@dataclass(frozen=True)
class ShockleyDiode(Element):
    saturation_current: float
    emission: float
    series_resistance: float
    breakdown_voltage: float
    breakdown_current: float
    breakdown_emission: float
    junction_capacitance: float = 0.0
    junction_potential: float = 1.0
    grading: float = 0.5
    depletion_fraction: float = 0.5
    transit_time: float = 0.0
    knee_current: float = math.inf
    reverse_knee_current: float = math.inf
    recombination_current: float = 0.0
    recombination_emission: float = 2.0
    band_gap: float = 1.11
    saturation_exponent: float = 3.0
    temperature: float | None = None
    nominal_temperature: float | None = None


@dataclass(frozen=True)
class Device(Element):
    """The user's own law: `law(s)` is a convex expression and a list of constraints in s."""

    law: Callable[[Any], tuple[Any, list[Any]]]
    of_voltage: bool


@dataclass(frozen=True)
class Coupling(Element):
    """Between two inductors, by name. It has no nodes of its own."""

    first: str
    second: str
    coupling: float

    @property
    def terminals(self) -> tuple[str, ...]:
        return ()


@dataclass(frozen=True)
class TwoPort(Element):
    """An element with a second pair of nodes, whose voltage controls it."""

    control_plus: str
    control_minus: str

    @property
    def terminals(self) -> tuple[str, ...]:
        return self.plus, self.minus, self.control_plus, self.control_minus


@dataclass(frozen=True)
class VoltageControlled(TwoPort):
    gain: float
    sets_voltage: bool


@dataclass(frozen=True)
class CurrentControlled(Element):
    control: str
    gain: float
    sets_voltage: bool


@dataclass(frozen=True)
class Transformer(TwoPort):
    """The second pair of nodes is the secondary."""

    ratio: float


@dataclass(frozen=True)
class OpAmp(TwoPort):
    """It drives `plus` against ground."""

    low: float
    high: float
    gain: float

    @property
    def terminals(self) -> tuple[str, ...]:
        return self.control_plus, self.control_minus, self.plus, self.minus


@dataclass(frozen=True)
class Switch(TwoPort):
    threshold: float
    hysteresis: float
    on_resistance: float
    off_resistance: float
    closed: bool
    #: Whether it starts closed if it has no hysteresis and its control starts on the threshold.
    closed_on_threshold: bool = False


@dataclass(frozen=True)
class Transistor(Element):
    """`plus` is the collector and `minus` the emitter."""

    base: str
    npn: bool

    @property
    def terminals(self) -> tuple[str, ...]:
        return self.plus, self.base, self.minus


@dataclass(frozen=True)
class IdealTransistor(Transistor):
    forward_gain: float
    reverse_gain: float
    forward_voltage: float
    on_resistance: float


@dataclass(frozen=True)
class GummelPoonTransistor(Transistor):
    substrate: str
    area: float
    temperature: float | None
    #: Those of `GUMMEL_POON` that have a value.
    parameters: dict[str, float]

    @property
    def terminals(self) -> tuple[str, ...]:
        return self.plus, self.base, self.minus, self.substrate


def node_name(node: object) -> str:
    name = str(node).strip().lower()
    return GROUND if name == "gnd" else name
