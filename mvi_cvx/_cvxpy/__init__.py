"""The one reader of CVXPY's objects. It hands out NumPy and SciPy records."""
