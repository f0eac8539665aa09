"""Reference problems, ready to solve, with their known answers and sources.

Each function declares its problem afresh and returns a `Reference`.
"""

from collections.abc import Callable

from mvi_cvx.problems._classics import fukushima, harker, josephy
from mvi_cvx.problems._diodes import clipper, diode_bridge, double_clipper, sampling_gate
from mvi_cvx.problems._markets import (
    cournot,
    cournot_cost_of_change,
    cournot_shared_limit,
    river_basin,
    spatial_prices,
)
from mvi_cvx.problems._paper import example_4_1, example_4_2, example_4_3
from mvi_cvx.problems._reference import Reference

__all__ = [
    "Reference",
    "catalogue",
    "clipper",
    "cournot",
    "cournot_cost_of_change",
    "cournot_shared_limit",
    "diode_bridge",
    "double_clipper",
    "example_4_1",
    "example_4_2",
    "example_4_3",
    "fukushima",
    "harker",
    "josephy",
    "river_basin",
    "sampling_gate",
    "spatial_prices",
]


def catalogue() -> dict[str, Callable[..., Reference]]:
    """Every function here that makes a problem, by name.

    >>> from mvi_cvx import problems
    >>> problems.catalogue()["harker"]().solution
    array([5., 9.])
    """
    return {name: globals()[name] for name in __all__ if name not in ("Reference", "catalogue")}
