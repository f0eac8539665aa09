"""g and the constraints as the data of a cone program.

Each nonlinear atom is replaced by new unknowns that cones bound (`lowering`, by the rules in
`atoms`), and each constraint by a cone (`constraints`). What remains (`atoms.form`)
is affine, and runs on a tape like any expression, from which `affine` reads the
coefficients for `rows` and `objective`. So new parameter values cost one run of the tape.

CVXPY's own compiler is not used. It rounds exponents, keeps stale values of some parameters,
recurses, and needs memory that is quadratic in a parameter's length.
"""

from mvi_cvx._cvxpy.conic.program import CompiledModel

__all__ = ["CompiledModel"]
