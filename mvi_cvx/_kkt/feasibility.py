"""Whether C is empty, apart from any objective, and which of its parts conflict."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import EmptySetError
from mvi_cvx._kkt.clarabel_solver import solve_program
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._kkt.rays import separates
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._kkt.scaling import fit_scaling
from mvi_cvx._kkt.snapshot import Snapshot
from mvi_cvx._linalg import norm_inf
from mvi_cvx._runtime.clock import OutOfTime
from mvi_cvx._types import Array, Indices, Mask

# A gap too small for Clarabel to certify is looked at once more, magnified.
_LOOKS = 2
# An inequality with a larger scaled slack is far off. It would only cost Clarabel its digits.
_FAR = 1e6
# A violation below this share of its terms may be Clarabel's own error.
_VISIBLE = 1e-9
# Magnified, a certificate must rule out this much more.
_SURER = 1e3
# A part with less than this share of a certificate's weight is first assumed to be a bystander.
_NEGLIGIBLE = 1e-6
# Feasibility problems spent on making a conflict smaller.
_TRIALS = 60


def require_feasible(snapshot: Snapshot) -> None:
    if (weights := separation(snapshot)) is not None:
        raise empty_set(weights)


def empty_set(weights: Array) -> EmptySetError:
    error = EmptySetError("No point satisfies the constraints.")
    error.weights = weights  # type: ignore[attr-defined]
    return error


def separation(snapshot: Snapshot) -> Array | None:
    """If C is empty, how much each row weighs in a certificate that has passed our own test."""
    cones, program = snapshot.cones, snapshot.program
    if not cones.size:
        return None
    H, q = sp.csr_array((snapshot.width,) * 2), np.zeros(snapshot.width)
    scaled = ScaledProgram(snapshot, fit_scaling(program.A, program.b, cones, H, q))
    # Asking for the nearest point keeps Clarabel from the middle of a huge set, and its rounding.
    b, H = scaled.b.copy(), sp.eye_array(snapshot.width, format="csr")
    terms = scaled.abs_b
    for look in range(_LOOKS):
        near = np.ones(b.size, dtype=bool)
        near[cones.inequalities] = b[cones.inequalities] < _FAR
        answer = solve_program(ConeProgram(H, q, scaled.rows.csr, b, cones.sizes).with_rows(near))
        if answer.infeasible:
            y = np.zeros(b.size)
            y[near] = answer.y
            for tidied in y * (np.abs(y) > _NEGLIGIBLE * norm_inf(y)), y:
                y = cones.split(tidied)[0]
                if separates(scaled, y, b, terms, _SURER if look else 1.0):
                    return np.abs(y)
            return None
        slack, terms = b - scaled.A @ answer.z, terms + scaled.abs_A @ np.abs(answer.z)
        violation = np.abs(cones.split(-slack)[0])
        if not (violation > _VISIBLE * np.maximum(cones.largest(terms), 1.0)).any():
            return None
        unit = max(norm_inf(violation), norm_inf(slack[cones.linear :]) / _FAR)
        b, terms = slack / unit, terms / unit
    return None


def conflict(snapshot: Snapshot, owners: Indices, weights: Array, always: int) -> list[int]:
    """A small set of owners whose rows conflict, given a certificate's weights.

    The rows of the owner `always` stay in any case. Within the trials and the time, no member of
    the set can be left out of it.
    """
    labels, places = np.unique(owners, return_inverse=True)
    totals = dict(zip(labels.tolist(), np.bincount(places, weights), strict=True))
    needed = sorted((o for o in totals if totals[o] > 0 and o != always), key=lambda o: -totals[o])
    trials = iter(range(_TRIALS))

    def conflicts(chosen: list[int]) -> bool:
        if next(trials, None) is None:
            raise OutOfTime
        return separation(_restricted(snapshot, np.isin(owners, [always, *chosen]))) is not None

    weighty = [owner for owner in needed if totals[owner] > _NEGLIGIBLE * weights.max()]
    best = [weighty]
    with suppress(OutOfTime):
        if weighty != needed and not conflicts(weighty):
            best[0] = needed
        _shrink(best, conflicts)
    return sorted(best[0])


def _shrink(best: list[list[int]], conflicts: Callable[[list[int]], bool]) -> None:
    """Drops runs of members, the lightest first and ever shorter, keeping the result in `best`."""
    length = max(len(best[0]) // 2, 1)
    while length:
        for end in range(len(best[0]), 0, -length):
            fewer = best[0][: max(end - length, 0)] + best[0][end:]
            if conflicts(fewer):
                best[0] = fewer
        length //= 2


def _restricted(snapshot: Snapshot, rows: Mask) -> Snapshot:
    program = snapshot.program.with_rows(rows)
    return Snapshot(program, snapshot.columns, Cones(program.sizes))
