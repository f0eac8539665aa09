"""Sizes past which input is refused. docs/netlists.md and docs/circuits.md list them."""

from mvi_cvx.circuits._errors import CircuitError

# A netlist with all that it includes. The largest makers' libraries have a few megabytes.
FILE_BYTES = 20_000_000
# Files that include others twice over would double the work at each level.
INCLUSIONS = 1000
# With subcircuits expanded. Reading this many takes seconds.
ELEMENTS = 100_000
# Each level of subcircuits lengthens the names inside it. This allows 1,000 letters an element.
NAME_LETTERS = 100_000_000
# The bodies of .func, counted at each call, since functions too can double at each level.
FUNCTION_LETTERS = 2_000_000
# Of subcircuits, files or brackets: far more than people write, and within Python's stack.
NESTING = 50
# Letters of a name that a message quotes.
NAME_SHOWN = 80
POINTS = 5_000_000
VALUES = 200_000_000
CORNERS = 1_000_000
STEPS = 50_000_000
# Capacitors and inductors in a steady state, and devices in an inequality: each has a dense matrix.
STATES, PORTS = 2000, 1000


def require(count: float, limit: int, what: str, advice: str = "") -> None:
    if not count <= limit:
        shown = f"{count:,.0f}" if count < 1e15 else "more than 1e15"
        raise CircuitError(f"too many {what}: {shown}, and the limit is {limit:,}.{advice}")
