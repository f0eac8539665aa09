"""The prox as a parametrised `cvxpy.Problem`, and CVXPY's own conic form of a model."""
