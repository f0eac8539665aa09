"""Derivatives of a solution in the model's parameters, by the implicit function theorem.

With w = (z, y), a solution solves the KKT equations R(w, p) = 0. A quantity q(w, p) then has

    dq/dp = q_p - q_w inv(K) R_p,    where K = R_w is the matrix of a semismooth Newton step.

`point` finds the multipliers, `linearised` solves with K or its transpose, and `implicit` applies
the formula and decides whether it holds. `differences` and `smoothness` serve a model that has
parts without formulas. See docs/kkt.md.
"""
