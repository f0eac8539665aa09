"""The package's one factorisation layer, and small helpers on matrices.

A factorisation returns its solver, a function of the right side.
"""

from mvi_cvx._linalg.arrays import (
    TINY,
    Solver,
    as_array,
    nonzeros,
    norm_inf,
    same_matrix,
    selection_matrix,
    triplets,
)
from mvi_cvx._linalg.dense import bordered_solver, dense_solver, weighted_gram
from mvi_cvx._linalg.krylov import minimal_residual
from mvi_cvx._linalg.sparse import Pattern, sparse_solver
from mvi_cvx._linalg.superlu import pivoting_solver

__all__ = [
    "TINY",
    "Pattern",
    "Solver",
    "as_array",
    "bordered_solver",
    "dense_solver",
    "minimal_residual",
    "nonzeros",
    "norm_inf",
    "pivoting_solver",
    "same_matrix",
    "selection_matrix",
    "sparse_solver",
    "triplets",
    "weighted_gram",
]
