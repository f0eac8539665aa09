"""The operations of a graph that act entry by entry."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    # x^p log x, the derivative of x^p in p. It is 0 at x = 0 for p > 0.
    "power_log": lambda x, p: special.xlogy(np.power(x, p), x),
    # Zero at zero whatever the exponent, which gives a norm the subgradient 0 there.
    "norm_power": lambda x, p: np.where(x == 0, 0.0, np.power(x, p)),
    # x where the second argument is not negative, to keep a formula within its domain.
    "require": lambda x, sign: np.where(sign < 0, np.nan, x),
    "frozen": np.positive,
    "at_least": lambda a, b: np.greater_equal(a, b) * 1.0,
    "sign": np.sign,
    "floor": np.floor,
    "abs": np.abs,
    "maximum": np.maximum,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "entr": special.entr,
    "rel_entr": special.rel_entr,
    "logistic": lambda x: np.logaddexp(0.0, x),
    "expit": special.expit,
    "normcdf": special.ndtr,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
}
