"""The cards D and Q, and their models."""

import math
from typing import NamedTuple

from mvi_cvx.circuits._elements import GROUND, GUMMEL_POON
from mvi_cvx.circuits._errors import CircuitError, celsius, nonnegative, positive, real
from mvi_cvx.circuits._netlist.instance import Line
from mvi_cvx.circuits._netlist.models import Model

_PIECEWISE_LINEAR = {"vfwd", "ron", "roff", "vrev", "rrev"}
_DIODE_ALIASES = {"js": "is", "cj0": "cjo", "cj": "cjo", "pb": "vj", "mj": "m", "ik": "ikf"}
_DIODE_ALIASES |= {"ib": "ibv", "tref": "tnom", "t_measured": "tnom"}
_TRANSISTOR_ALIASES = {"va": "vaf", "vb": "var", "ik": "ikf", "nk": "nkf", "c2": "ise", "c4": "isc"}
_TRANSISTOR_ALIASES |= {
    "pe": "vje",
    "me": "mje",
    "pc": "vjc",
    "mc": "mjc",
    "ps": "vjs",
    "ms": "mjs",
}
_TRANSISTOR_ALIASES |= {"ccs": "cjs", "csub": "cjs", "tref": "tnom", "t_measured": "tnom"}
# The diode's arguments that grow with its area.
_EXTENSIVE = ["saturation_current", "recombination_current", "junction_capacitance"]
_EXTENSIVE += ["knee_current", "reverse_knee_current"]
# ngspice's bounds on a diode's IS, M and FC.
_LEAST_SATURATION, _STEEPEST_GRADING, _LARGEST_FRACTION = 1e-28, 0.9, 0.95
# A transistor's ISE or ISC above this is, as in SPICE 2, a multiple of IS.
_LARGEST_LEAKAGE = 1e-4


class DiodeLaw(NamedTuple):
    #: For `Circuit.diode` if it is piecewise linear, else for `Circuit.shockley_diode`.
    arguments: dict[str, float]
    piecewise_linear: bool
    area: float = 1.0


def diode(line: Line) -> None:
    anode, cathode = line.nodes(2)
    # IC and OFF only tell ngspice where to start its search.
    line.options.pop("ic", None)
    name, line.fields = line.fields[:1], line.fields[1:]
    line.flag("off")
    if not name or len(line.fields) > 1:
        raise CircuitError("expected two nodes, a model, and perhaps an area.")
    model = line.instance.model(name[0])
    law = model.law(["d"], "a diode", _diode_law)
    area, m = _area(line, law.area), line.multiplier()
    arguments = {
        key: value / (area * m) if key.endswith("resistance") else value
        for key, value in law.arguments.items()
    }
    if law.piecewise_linear:
        line.circuit.diode(line.name, anode, cathode, **arguments)
        return
    for key in _EXTENSIVE:
        arguments[key] *= area * m
    arguments["breakdown_current"] *= m  # As in ngspice, the area does not scale IBV.
    temperature = _temperature(line, model, arguments.get("nominal_temperature"))
    line.circuit.shockley_diode(line.name, anode, cathode, temperature=temperature, **arguments)


def transistor(line: Line) -> None:
    expected = "collector, base, emitter, perhaps a substrate, a model, and perhaps an area"
    collector, base, emitter = line.nodes(3, expected)
    if line.flag("off"):
        line.warn("OFF is ignored. To choose among operating points, use .nodeset.")
    if [line.options.pop(key) for key in ("ic1", "ic2") if key in line.options]:
        line.warn("IC= is ignored. Give the voltages of its nodes with .ic.")
    fields, known = line.fields, line.instance.has_model
    substrate = GROUND
    if len(fields) > 1 and not known(fields[0]) and (known(fields[1]) or fields[0] in ("0", "gnd")):
        substrate = line.instance.node(fields.pop(0).strip("[]") or GROUND)
    if not 1 <= len(fields) <= 2:
        raise CircuitError(f"expected {expected}.")
    model = line.instance.model(fields.pop(0))
    parameters = model.law(["npn", "pnp"], "a transistor", _transistor_law)
    if (area := _area(line, 1.0)) != 1:
        line.warn(
            "ngspice 39 counts the area twice in the collector junction; here it counts once."
        )
    line.circuit.gummel_poon_transistor(
        line.name,
        collector,
        base,
        emitter,
        polarity="npn" if model.kind == "npn" else "pnp",
        substrate=substrate,
        area=area * line.multiplier(),
        temperature=_temperature(line, model, parameters.get("tnom")),
        **parameters,
    )


def _area(line: Line, default: float) -> float:
    area = line.evaluate(line.fields[0]) if line.fields else line.option("area", default)
    return positive(area, "the area")


def _temperature(line: Line, model: Model, nominal: float | None) -> float | None:
    own, options = line.temperature(), line.deck.options
    if (options.temp if own is None else own) != (options.tnom if nominal is None else nominal):
        model.away_from_nominal()
    return own


def _diode_law(model: Model) -> DiodeLaw:
    """As in LTspice, any of Ron, Roff, Vfwd, Vrev and Rrev makes the model piecewise linear."""
    if model.given.keys() & _PIECEWISE_LINEAR:
        on = model.value("ron", 1.0, nonnegative)
        arguments = {
            "forward_voltage": model.value("vfwd", 0.0, nonnegative),
            "on_resistance": on,
            "off_resistance": model.value("roff", math.inf, positive),
            "breakdown_voltage": model.value("vrev", math.inf, positive),
            "breakdown_resistance": model.value("rrev", on, nonnegative),
        }
        return DiodeLaw(arguments, piecewise_linear=True)
    model.rename(_DIODE_ALIASES)
    emission, saturation = model.value("n", 1.0, positive), model.value("is", 1e-14, positive)
    if saturation < _LEAST_SATURATION:
        model.warn(f"as in ngspice, IS is raised to {_LEAST_SATURATION:g}.")
    arguments = {
        "saturation_current": max(saturation, _LEAST_SATURATION),
        "emission": emission,
        "series_resistance": model.value("rs", 0.0, nonnegative),
        "breakdown_voltage": model.value("bv", math.inf, positive),
        "breakdown_current": model.value("ibv", 1e-3, nonnegative),
        "breakdown_emission": model.value("nbv", emission, positive),
        "junction_capacitance": model.refinement("cjo", 0.0, nonnegative),
        "junction_potential": model.refinement("vj", 1.0, positive),
        "grading": min(model.refinement("m", 0.5, nonnegative), _STEEPEST_GRADING),
        "depletion_fraction": min(model.refinement("fc", 0.5, nonnegative), _LARGEST_FRACTION),
        "transit_time": model.refinement("tt", 0.0, nonnegative),
        "knee_current": model.refinement("ikf", 0.0, nonnegative) or math.inf,
        "reverse_knee_current": model.refinement("ikr", 0.0, nonnegative) or math.inf,
        "recombination_current": model.refinement("isr", 0.0, nonnegative),
        "recombination_emission": model.refinement("nr", 1.0, positive),
        "band_gap": model.refinement("eg", 1.11, positive),
        "saturation_exponent": model.refinement("xti", 3.0),
    }
    if arguments["junction_potential"] * arguments["depletion_fraction"] > 1:  # As in ngspice.
        arguments["junction_potential"] = 1 / arguments["depletion_fraction"]
    if arguments["recombination_current"] and "nr" not in model.given:
        model.warn("ISR has no NR, which is 1 here and in ngspice 39, but 2 in PSpice and LTspice.")
    if not math.isnan(nominal := model.refinement("tnom", math.nan, celsius)):
        arguments["nominal_temperature"] = nominal
    return DiodeLaw(arguments, piecewise_linear=False, area=model.refinement("area", 1.0, positive))


def _transistor_law(model: Model) -> dict[str, float]:
    model.rename(_TRANSISTOR_ALIASES)
    if model.value("level", 1) not in (0, 1, 2):
        raise CircuitError("only the Gummel-Poon model, LEVEL=1, is supported.")
    signed = ("xtb", "xti", "tnom")
    parameters = {
        key: model.value(key, 0.0, real if key in signed else nonnegative)
        for key in model.given
        if key in GUMMEL_POON
    }
    for key in ("ise", "isc"):
        if parameters.get(key, 0.0) > _LARGEST_LEAKAGE:
            parameters[key] *= model.value("is", GUMMEL_POON["is"] or 0.0)
    return parameters
