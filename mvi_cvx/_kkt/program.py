"""A cone program as NumPy and SciPy data."""

from typing import NamedTuple

from mvi_cvx._types import Array, Matrix


class ConeSizes(NamedTuple):
    """The cones of a program, in the order of its rows."""

    zero: int = 0
    nonneg: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()


class ConeProgram(NamedTuple):
    """Minimise z'Pz/2 + c'z subject to b - Az in the cones."""

    P: Matrix
    c: Array
    A: Matrix
    b: Array
    sizes: ConeSizes
