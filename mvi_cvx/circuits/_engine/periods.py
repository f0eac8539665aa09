"""Whether the sources have a given period, and from when."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.plan import Plan, corners_of
from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._waveforms import SAME_PERIOD

# Two straight lines are one if they meet at two points. These avoid the corners and the middle.
_INNER_POINTS = np.array([0.3, 0.7])


def first_whole_period(network: Network, plan: Plan) -> Plan:
    """`plan`, which is for one period, moved to the first in which every source has begun."""
    period, begun, names = plan.stop, 0.0, network.names(network.sources)
    for k, waveform in network.varying.items():
        try:
            begun = max(begun, waveform._periodic_from(period))
        except CircuitError as error:
            message = f"{names[k]} does not have the period {period:.9g} s: {error}"
            raise CircuitError(message, [names[k]]) from None

    def moved(count: int) -> Plan:
        return replace(plan, began=count * period, start=count * period, stop=(count + 1) * period)

    count = math.ceil(begun / period - SAME_PERIOD)
    if count <= 0:
        return plan
    # A pulse that is delayed by a part of its period may look the same before its delay.
    before, after = moved(count - 1), moved(count)
    edges = np.r_[corners_of(network, before), corners_of(network, after) - period, before.stop]
    edges = np.sort(edges)
    times = edges[:-1, None] + np.diff(edges)[:, None] * _INNER_POINTS
    times = times[np.diff(edges) > after.shortest]
    gaps = np.abs(network.drive(times) - network.drive(times + period))
    return before if (gaps <= SAME_PERIOD * network.source_sizes).all() else after


def continued(network: Network, plan: Plan) -> Plan:
    """`plan`, begun when the run that it goes on from ended.

    If it stops no later than that, it begins at zero, provided that the sources cannot tell.
    """
    ended = plan.after.time if plan.after else 0.0
    if plan.stop > ended * (1 + SAME_PERIOD):
        return replace(plan, began=ended, start=max(plan.start, ended))
    with suppress(CircuitError):
        if first_whole_period(network, Plan(step=ended, stop=ended)).began == 0:
            return plan
    raise CircuitError(
        f"the stop time, {plan.stop:g} s, is not after the end of the run that this one goes on "
        f"from, {ended:g} s. Both are on the sources' clock."
    )
