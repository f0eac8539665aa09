"""Solves a `ConeProgram` with Clarabel, after making sure that it fits in time and memory."""

from dataclasses import dataclass
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.program import ConeProgram, ConeSizes
from mvi_cvx._linalg.fill import fits_dense, require_room
from mvi_cvx._memory import require_bytes
from mvi_cvx._runtime.clock import OutOfTime, time_left
from mvi_cvx._runtime.entry import is_rust_panic
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _ClarabelLimits:
    """Clarabel keeps a dense block for each semidefinite cone, and copies it into its factors."""

    bytes_per_entry: int = 60  #: For each entry of those blocks.
    max_flops: float = 3e10  #: Operations a second, which it does not exceed on one thread.


_SETTINGS = _ClarabelLimits()


class ClarabelAnswer(NamedTuple):
    z: Array
    y: Array
    infeasible: bool
    unbounded: bool


def solve_program(program: ConeProgram, tolerance: float = 1e-10) -> ClarabelAnswer:
    """Clarabel's last iterate. Its verdict on accuracy is not passed on: callers check.

    Each call builds a new solver. A kept one would also keep its first scaling, and the calls
    that reach Clarabel are those whose data have moved too far for a warm start.
    """
    _require_room(program)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.time_limit = time_left()
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    data = (
        sp.triu(sp.coo_array(program.P), format="csc"),
        program.c,
        sp.csc_array(program.A),
        program.b,
        _cones(program.sizes),
    )
    try:
        answer = clarabel.DefaultSolver(*data, settings).solve()
    except BaseException as error:
        # A failed eigendecomposition surfaces as a Rust panic, which is not an Exception.
        if not is_rust_panic(error):
            raise
        nothing = np.full(program.c.size, np.nan), np.full(program.b.size, np.nan)
        return ClarabelAnswer(*nothing, infeasible=False, unbounded=False)
    status = str(answer.status)  # "Almost" infeasible counts too: callers test the certificate.
    return ClarabelAnswer(
        np.array(answer.x),
        np.array(answer.z),
        infeasible=status.endswith("PrimalInfeasible"),
        unbounded=status.endswith("DualInfeasible"),
    )


def _require_room(program: ConeProgram) -> None:
    """Out of memory, Clarabel aborts the process. It reads its clock only after a few steps."""
    blocks = np.array([order * (order + 1) / 2 for order in program.sizes.semidefinite])
    require_bytes(_SETTINGS.bytes_per_entry * blocks @ blocks, "A step on these semidefinite cones")
    if (blocks**3).sum() / 3 > _SETTINGS.max_flops * time_left():
        raise OutOfTime
    if not fits_dense(program.c.size + program.b.size):
        P, A = sp.csr_array(program.P), sp.csr_array(program.A)
        require_room(sp.block_array([[P, None], [A, sp.eye_array(program.b.size)]], format="csr"))


def _cones(sizes: ConeSizes) -> list[object]:
    return [
        *([clarabel.ZeroConeT(sizes.zero)] if sizes.zero else []),
        *([clarabel.NonnegativeConeT(sizes.nonneg)] if sizes.nonneg else []),
        *map(clarabel.SecondOrderConeT, sizes.second_order),
        *map(clarabel.PSDTriangleConeT, sizes.semidefinite),
        *[clarabel.ExponentialConeT()] * sizes.exponential,
        *map(clarabel.PowerConeT, sizes.power),
    ]
