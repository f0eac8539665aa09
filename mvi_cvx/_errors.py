"""Errors and warnings."""


class ModelError(ValueError):
    """The model cannot be right. The message names the part at fault."""


class EmptySetError(ModelError):
    """No point satisfies the constraints. `solve` reports this as the status "infeasible"."""


class TooLargeError(ModelError, MemoryError):
    """A stage would need more memory than is free."""


class ProxError(RuntimeError):
    """A prox subproblem could not be solved accurately, even after retries."""


class SensitivityError(ValueError):
    """The solution has no derivative: it is missing, not unique, or on a kink."""


class UndefinedError(ArithmeticError):
    """T has no finite value at a point."""


class ConvergenceWarning(UserWarning):
    """A solve ended without a checked answer."""
