"""Atoms as a user would add them to CVXPY."""

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom


class NonnegativeConvex(Atom):
    def sign_from_args(self):
        return True, False

    def is_atom_convex(self):
        return True

    def is_atom_concave(self):
        return False

    def is_incr(self, idx):
        return False

    is_decr = is_incr


class weighted_cosh(NonnegativeConvex):
    """w cosh(x), entry by entry. It has no derivative in w."""

    def shape_from_args(self):
        return self.args[0].shape

    def numeric(self, values):
        return values[1] * np.cosh(values[0])

    def _grad(self, values):
        return [sp.diags_array(np.ravel(values[1] * np.sinh(values[0]), order="F")), None]


class Spread(NonnegativeConvex):
    """max(x) - min(x). It has no derivative."""

    def shape_from_args(self):
        return ()

    def numeric(self, values):
        return np.ptp(values[0])

    def _grad(self, values):
        return [None]
