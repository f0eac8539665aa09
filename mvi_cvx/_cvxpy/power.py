"""`mvi.power`: entrywise powers whose exponents are any array or expression."""

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from mvi_cvx._cvxpy.atoms.exact_power import ExactPower
from mvi_cvx._cvxpy.inputs import as_expression
from mvi_cvx._errors import ModelError
from mvi_cvx._runtime.entry import public_entry


@public_entry
def power(base: cp.Expression | ArrayLike, exponent: cp.Expression | ArrayLike) -> cp.Expression:
    """`base ** exponent` entry by entry, as NumPy computes and broadcasts it.

    Unlike `cvxpy.power`, it takes exponents that are arrays or expressions, and never rounds one.
    A negative base has a value if the exponent is whole, and 0 ** 0 is 1. In g or a constraint the
    exponents must be numbers, since the curvature depends on them.

    >>> import cvxpy as cp
    >>> import mvi_cvx as mvi
    >>> price, elasticity = cp.Variable(2, nonneg=True), cp.Parameter(2, value=[1.0, 2.0])
    >>> demand = 8 * mvi.power(price, -elasticity)
    >>> mvi.Problem(price, 2 - demand).solve().x.round(6)
    array([4., 2.])
    """
    args = []
    for name, given in (("base", base), ("exponent", exponent)):
        expression = as_expression(given)
        if expression is None or expression.is_complex():
            raise ModelError(f"The {name} of a power must be real numbers or a real expression.")
        args.append(expression)
    try:
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
    except ValueError:
        raise ModelError(
            f"A base of shape {args[0].shape} cannot take exponents of shape {args[1].shape}."
        ) from None
    if args[0].shape != shape:
        args[0] = cp.multiply(np.ones(shape), args[0])
    return ExactPower(*args)
