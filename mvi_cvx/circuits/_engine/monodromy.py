"""The derivative of a run's last state in its first, from the variational equations of its steps.

A valve or a switch changes at a time τ that may depend on the state, and there the rates may jump
from f⁻ to f⁺. A variation δs of the state then gains (f⁻ - f⁺) δτ: the saltation matrix.
"""

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.events import Event
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.pivoting import Pivoting, Point
from mvi_cvx.circuits._engine.schemes import CUBIC, cubic_at
from mvi_cvx.circuits._engine.steps import Step


class Monodromy:
    def __init__(self, euler: Pivoting) -> None:
        self._network, self._euler = euler.network, euler
        #: Row k is the variation of the states for a unit change of the first state k.
        self.variations = np.eye(len(euler.network.stores))
        #: The states at the steps' stages.
        self.states: list[Array] = []
        #: The largest size of each unknown at the steps' ends.
        self.peaks = np.zeros(euler.network.size)
        #: δτ of the last event, for each row, until the next step shows f⁺.
        self._delay: Array | None = None

    def add_step(self, length: float, setting: Setting, step: Step, event: Event | None) -> None:
        network = self._network
        if not len(network.stores):
            return
        if self._delay is not None:
            self.variations -= np.outer(self._delay, network.rates(step.x[0]))
            self._delay = None
        np.maximum(self.peaks, np.abs(step.x[-1]), out=self.peaks)
        stages = step.variations(self.variations)
        if event is None or event.changes is None:
            self.variations = network.states(stages[:, -1])
            self.states.append(network.states(step.x[1:]))
            return
        weights, guard = cubic_at(np.array(event.at)), event.changes.argmax()
        x, variations = weights @ step.x, weights @ stages
        self.variations = network.states(variations)
        self.states.append(network.states(x[None]))
        cubic = CUBIC @ setting.guards(step.x)[:, guard]
        if (slope := np.polyval(np.polyder(cubic), event.at) / length) > 0:
            self._delay = -setting.guard_changes(variations)[:, guard] / slope
            self.variations += np.outer(self._delay, network.rates(x))

    def add_jump(self, length: float, point: Point) -> None:
        if len(self.variations):
            x = self._euler.variations(length, point.setting, point.u, self.variations)
            self.variations = self._network.states(x)
