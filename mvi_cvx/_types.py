"""Type aliases."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import sparray, spmatrix
from scipy.sparse.linalg import LinearOperator

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:

    class Axes:
        """Stands for `matplotlib.axes.Axes`, which is optional and slow to import."""


Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
#: A dense array or a SciPy sparse matrix, inside the package; SciPy ships no types.
Matrix: TypeAlias = Any
#: A matrix as users may give it.
MatrixLike: TypeAlias = ArrayLike | sparray | spmatrix | LinearOperator
#: One array per variable: bare for a single variable, a tuple for a list of them.
Point: TypeAlias = Array | tuple[Array, ...]
#: A point as users may give it.
PointLike: TypeAlias = ArrayLike | Sequence[ArrayLike]
#: A constraint's multiplier in CVXPY's shape: a list of parts for a cone.
Multiplier: TypeAlias = float | Array | list[Array]
#: One step for all coordinates, or one for each.
Step: TypeAlias = float | Array
