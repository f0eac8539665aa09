"""Closed-form proxes, recognised from the declaration.

`_cvxpy.reading` turns each term and constraint into numeric `pieces`. `separable` merges the pieces
that act entry by entry, and the rules in `coupled` find a form for the rest; `formula` runs both.
What has no closed form is either left for the conic path, by `plan` and `prox`, or put on slack
variables, by `split`.
"""
