"""Whether C = {z: b - A z in K} is empty, and which of its constraints conflict.

By Farkas' lemma C is empty if some y in K* has A'y = 0 and b'y < 0. Clarabel proposes such a y, and
`farkas.py` tests it entry by entry. A small conflicting set is then found by a deletion filter.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import EmptySetError
from mvi_cvx._kkt.clarabel_solver import solve_program
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.farkas import Alternative
from mvi_cvx._kkt.membership import Membership
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._kkt.scaling import fit_scaling
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._runtime.clock import OutOfTime
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _FeasibilitySettings:
    least_margin: float = DECOMPOSITION  #: A certificate needs -b'y > this * |b|'|y|.
    max_trials: int = 60  #: Feasibility problems spent on making a conflict smaller.


_SETTINGS = _FeasibilitySettings()


def require_feasible(data: ProblemData) -> None:
    """Raises `EmptySetError` if C is proved empty."""
    if (weights := separation(data)) is not None:
        raise empty_set(weights)


def empty_set(weights: Array) -> EmptySetError:
    error = EmptySetError("No point satisfies the constraints.")
    error.weights = weights  # type: ignore[attr-defined]
    return error


def emptiness_weights(scaled: ScaledProgram, guess: Array) -> Array | None:
    """|y| for a certificate y near the guess, if there is one."""
    membership = Membership(scaled.data.program.A, scaled.cones)
    rotation = membership.rotation
    y = Alternative(
        G=(rotation @ scaled.rows.csr).T.tocsr(),
        c=rotation @ scaled.b,
        moved_inside=partial(membership.moved_inside, dual=True),
        directions=membership.directions if scaled.cones.curved else None,
        least_margin=_SETTINGS.least_margin,
    ).certificate_near(rotation @ guess)
    return None if y is None else np.abs(y)


def are_inconsistent(A: Array, b: Array, guess: Array) -> bool:
    """Whether a certificate near the guess shows that the equations A z = b have no solution."""
    equations = Alternative(sp.csr_array(A.T), b, np.asarray, None, _SETTINGS.least_margin)
    return equations.certificate_near(guess) is not None


def separation(data: ProblemData) -> Array | None:
    """|y| for a certificate y that C is empty, if one is found."""
    cones, program = data.cones, data.program
    if not cones.size:
        return None
    H, q = sp.csr_array((data.width,) * 2), np.zeros(data.width)
    scaled = ScaledProgram(data, fit_scaling(program.A, program.b, cones, H, q))
    # Asking for the nearest point keeps Clarabel from the middle of a huge set, and its rounding.
    identity = sp.eye_array(data.width, format="csr")
    nearest = ConeProgram(identity, q, scaled.rows.csr, scaled.b, cones.sizes)
    if not (answer := solve_program(nearest)).infeasible:
        return None
    if (weights := emptiness_weights(scaled, answer.y)) is not None:
        return weights
    # The objective leaves its gradient in A'y. Without it the certificate is more accurate.
    return emptiness_weights(scaled, solve_program(nearest._replace(P=H)).y)


def conflict(data: ProblemData, owners: Indices, weights: Array, always: int) -> list[int]:
    """A few constraints that conflict. `owners` is each row's, and `weights` a certificate's |y|.

    The rows of `always` stay in any case. Blocks of constraints are left out for as long as the
    rest still conflict, those of least weight first, and the blocks are halved down to one.
    As far as certificates are found, and trials and time last, the result is an irreducible
    infeasible subsystem.
    """
    labels, places = np.unique(owners, return_inverse=True)
    totals = dict(zip(labels.tolist(), np.bincount(places, weights), strict=True))
    needed = sorted((o for o in totals if totals[o] > 0 and o != always), key=lambda o: -totals[o])
    length, trials = max(len(needed) // 2, 1), 0
    with suppress(OutOfTime):
        while length:
            for end in range(len(needed), 0, -length)[: _SETTINGS.max_trials - trials]:
                fewer, trials = needed[: max(end - length, 0)] + needed[end:], trials + 1
                if separation(_restricted(data, np.isin(owners, [always, *fewer]))) is not None:
                    needed = fewer
            length //= 2
    return sorted(needed)


def _restricted(data: ProblemData, rows: Mask) -> ProblemData:
    program = data.program.with_rows(rows)
    return ProblemData(program, data.columns, Cones(program.sizes))
