"""The former place of `_cvxpy.atoms.groups`."""

from mvi_cvx._cvxpy.atoms.groups import reduction_groups

lanes_of = reduction_groups
