"""When to cross a stretch of time by backward Euler, and how long a stretch.

A jump gets past what no Radau step can: a charge that moves at once, a latch that flips, or valves
whose tie rounding hides. The first is as short as a step can be, and those that follow it double.
"""

from collections import Counter

from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._errors import CircuitError, listing

# A jump is at most this many shortest steps, a millionth of the run.
_LONGEST = 2.0**20
#: A step this many times as long as a jump is tried after it.
PAST_A_JUMP = 2.0**12
# One that is this many times as long shows that the trouble is over.
_RECOVERED = 2.0**10
# So many jumps on end mean that the run would never finish.
_MOST = 200
# Events that keep cutting steps to this part of their length, and below the longest jump, call for
# a jump once one mode has come up so many times among them.
_STALL, _STALLS = 0.05, 3


class Jumps:
    def __init__(self, network: Network, shortest: float) -> None:
        self._network, self._shortest = network, shortest
        self._count = 0
        self._stalls: Counter[bytes] = Counter()

    def stalled(self) -> bool:
        return _STALLS in self._stalls.values()

    def note_step(self, mode: bytes, taken: float, wanted: float) -> None:
        """Take note of a step in `mode`, which an event may have cut short of the length wanted."""
        if taken < min(_STALL * wanted, _LONGEST * self._shortest):
            self._stalls[mode] += 1
        elif self._stalls:
            self._stalls.clear()
        if self._count and taken >= _RECOVERED * self._length():
            self._count = 0

    def next_length(self) -> float:
        if self._count > _MOST:
            raise self._too_fast()
        length = self._length()
        self._count += 1
        self._stalls.clear()
        return length

    def _length(self) -> float:
        return self._shortest * min(2.0**self._count, _LONGEST)

    def _too_fast(self) -> CircuitError:
        network = self._network
        sharp = [s.name for s in network.owners(network.switches) if not s.hysteresis]
        advice = f" If {listing(sharp)} chatters, give it some hysteresis." * bool(sharp)
        return CircuitError(
            f"the circuit changes faster than the shortest step, {self._shortest:.3g} s, can "
            f"follow. Simulate a shorter time, or remove the smallest L and C.{advice}",
            sharp,
        )
