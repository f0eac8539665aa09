"""Deciding whether C is empty, apart from any objective."""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.clarabel_solver import solve_program
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._kkt.scaling import fit_scaling
from mvi_cvx._kkt.snapshot import Snapshot
from mvi_cvx._linalg import norm_inf


def is_empty(snapshot: Snapshot) -> bool:
    """True only with a separating certificate that holds up to a check of our own."""
    cones, program = snapshot.cones, snapshot.program
    if not cones.size:
        return False
    H, q = sp.csr_array((snapshot.width,) * 2), np.zeros(snapshot.width)
    scaled = ScaledProgram(snapshot, fit_scaling(program.A, program.b, cones, H, q))
    b = scaled.b
    for _ in range(3):
        answer = solve_program(ConeProgram(H, q, scaled.rows.csr, b, cones.sizes))
        if answer.infeasible:
            y = cones.split(answer.y)[0]
            # Any feasible z would need |z| >= margin / leak.
            margin, leak = -(b @ y), np.abs(scaled.At @ y).sum()
            significant = -(scaled.b @ y) > 1e-13 * (scaled.abs_b @ np.abs(y))
            return bool(
                significant and margin > 1e3 * leak * max(1.0, norm_inf(b[y > 1e-3 * norm_inf(y)]))
            )
        slack = b - scaled.A @ answer.z
        violation = norm_inf(cones.split(-slack)[0])
        if not violation > 1e-13 * norm_inf(scaled.abs_A @ np.abs(answer.z)):
            return False
        # The gap may be below Clarabel's tolerance: magnify the set around the nearest point.
        b = slack / max(violation, 1e-6 * norm_inf(slack[cones.linear :]))
        b[cones.inequalities] = np.minimum(b[cones.inequalities], 1e6)
    return False
