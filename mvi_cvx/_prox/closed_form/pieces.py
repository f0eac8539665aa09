"""What a term of g or a constraint says, in numbers. `columns` are indices into the flat vector.

`slots` say where a multiplier goes in one flat vector of all the constraints' multipliers.
"""

from dataclasses import dataclass

from mvi_cvx._types import Array, Indices, Mask, Matrix

#: The slot of a constraint that the user cannot ask about, such as a variable's attribute.
NO_SLOT = -1


class NoClosedForm(Exception):
    """A precondition is not proved. The message tells the user which."""


@dataclass
class Piece:
    columns: Indices


@dataclass
class Impossible(Piece):
    """A constraint that no point satisfies."""


@dataclass
class Polynomial(Piece):
    """curvature u² / 2 + slope u."""

    curvature: Array
    slope: Array


@dataclass
class Kinks(Piece):
    """A function whose slope rises from `left` to `right` at `at`."""

    at: Array
    left: Array
    right: Array


@dataclass
class Hubers(Piece):
    """curvature (u - centre)² / 2 within `width` of the centre, and straight beyond."""

    centre: Array
    width: Array
    curvature: Array


@dataclass
class Barriers(Piece):
    """weight d log d if `entropy`, else -weight log d, where d = side (u - edge)."""

    edge: Array
    side: Array
    weight: Array
    entropy: Mask


@dataclass
class Bounds(Piece):
    """u <= value where `upper`, else u >= value. `gain` is the constraint's slope in u there."""

    value: Array
    upper: Mask
    gain: Array
    slots: Indices


@dataclass
class Coupling(Piece):
    """A piece that ties entries together."""


@dataclass
class LinearRows(Coupling):
    """A u <= limit, or A u == limit. A is given by its entries, sorted by row."""

    rows: Indices
    values: Array
    limit: Array
    slots: Indices
    equality: bool


@dataclass
class LeastSquares(Coupling):
    """weight |A u - target|² / 2. A is given by its entries."""

    rows: Indices
    values: Array
    target: Array
    weight: float


@dataclass
class QuadraticForm(Coupling):
    """weight (u - centre)' matrix (u - centre) / 2."""

    matrix: Matrix
    centre: Array
    weight: float


@dataclass
class Groups(Coupling):
    """One group in each row of `columns`, measured as scale (u - centre) with scale > 0."""

    scale: Array
    centre: Array


@dataclass
class Norms(Groups):
    """weight times the l2 norm of each group."""

    weight: Array


@dataclass
class Balls(Groups):
    """The l1 or l2 norm of each group is at most `radius`; `gain` is the slope in that norm.

    A ball declared as a cone also has a slot for each entry, with that entry's sign as its gain.
    """

    radius: Array
    gain: Array
    slots: Indices
    order: int


@dataclass
class NormCones(Groups):
    """The l2 norm of a group's other entries is at most its first, whose scale has either sign.

    With a slot for each entry the multiplier is a point of the cone; else it is one number.
    `signs` are those that the other entries' scales had in the declaration.
    """

    signs: Array
    slots: Indices


@dataclass
class Symmetry(Coupling):
    """The matrix u[columns] is symmetric."""


@dataclass
class Spectral(Coupling):
    """A function of the spectrum of the matrix Z = scale (u[columns] - centre)."""

    scale: float
    centre: Array


@dataclass
class MatrixInequality(Spectral):
    """The symmetric part of Z has no negative eigenvalue."""

    slots: Indices


@dataclass
class LogDeterminant(Spectral):
    """-weight log det of the symmetric part of Z."""

    weight: float


@dataclass
class LargestEigenvalue(Spectral):
    """weight times the largest eigenvalue of Z, which is held symmetric."""

    weight: float


@dataclass
class MatrixNorm(Spectral):
    """weight times the nuclear norm of Z, or else its spectral norm."""

    weight: float
    nuclear: bool


@dataclass
class MatrixBall(Spectral):
    """The nuclear norm of Z, or else its spectral norm, is at most `radius`."""

    radius: float
    slots: Indices
    nuclear: bool
