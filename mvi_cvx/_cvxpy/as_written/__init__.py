"""g and the constraints at a point, by CVXPY's own formulas for its atoms.

Nothing compiled is used, so this is a second opinion on it. No `.value` is read from a variable
or written to one.
"""

from mvi_cvx._cvxpy.as_written.model import AsWritten, Evaluation

__all__ = ["AsWritten", "Evaluation"]
