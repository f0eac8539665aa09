"""What `verify_prox` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvi_cvx._types import Point


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProxReport:
    """The verdict, and the input on which the candidate did worst."""

    ok: bool
    #: The largest error relative to the size of the point; inf for a malformed answer.
    max_error: float
    message: str
    worst_input: Point
    worst_step: float
    #: What the candidate returned for the worst input.
    got: Any
    #: What the conic path returned for it.
    expected: Point | None
    #: How many inputs were compared, and on how many more the conic path had no answer.
    trials: int
    skipped: int

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        rows = {
            "v": self.worst_input,
            "step": self.worst_step,
            "got": self.got,
            "expected": self.expected,
        }
        lines = [f"ProxReport: {'ok' if self.ok else 'FAILED'}", f"  {self.message}"]
        with np.printoptions(precision=9, threshold=12, edgeitems=3):
            for label, value in rows.items():
                lines.append(f"  {label:<10}" + str(value).replace("\n", "\n" + " " * 12))
        return "\n".join(lines)
