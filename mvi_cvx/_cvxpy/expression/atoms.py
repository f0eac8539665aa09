"""The former place of `_cvxpy.atoms.table`."""

from mvi_cvx._cvxpy.atoms.table import TABLE

LINEAR_RULES = [cls.__name__ for cls, rules in TABLE.items() if rules.is_linear]
