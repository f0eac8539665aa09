"""What the solver needs from T."""

from abc import ABC, abstractmethod

from mvi_cvx._types import Array, Matrix


class Operator(ABC):
    #: Whether T is known to be affine.
    affine = False
    #: Whether `jacobian` may return a bare `LinearOperator`, of which only products are to be had.
    may_be_matrix_free = False
    #: Whether the Jacobian may be formed by differences, one T call a column.
    may_difference = False
    #: Whether T has returned float32 since the last `refresh`.
    single_precision = False

    @abstractmethod
    def refresh(self) -> None:
        """Read the parameters' current values."""

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """T x as a new array, with NaN or inf where T is undefined."""

    @abstractmethod
    def jacobian(self, x: Array) -> Matrix:
        """Dense, CSR, a `SparsePlusLowRank` or a bare `LinearOperator`. Callers leave it unchanged.

        An affine T returns one object for as long as its entries stay the same.
        """

    def pending_error(self) -> Exception | None:
        """An exception from the user's code that was taken for a domain error, but may be a bug."""
        return None
