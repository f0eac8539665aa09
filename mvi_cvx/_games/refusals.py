"""Refuses a player's problem that is not convex by CVXPY's rules, and names the part at fault."""

import cvxpy as cp

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.payoffs.rows import rows_of
from mvi_cvx._cvxpy.payoffs.terms import sign_hint
from mvi_cvx._errors import ModelError
from mvi_cvx._games.conditions import Conditions, Listed
from mvi_cvx._games.loss import Loss
from mvi_cvx._games.unknowns import Term


def refuse_nonconvex(conditions: Conditions) -> None:
    """Where CVXPY's rules cannot tell, the answer is checked instead."""
    for loss in conditions.losses:
        for term in loss.terms:
            if term.smoothed is not term.written:
                _check_kink(conditions, loss, term)
    for listed in conditions.listed:
        _check_constraint(conditions, listed)


def _check_kink(conditions: Conditions, loss: Loss, term: Term) -> None:
    """A kink in own variables that did not go into g is refused, unless it holds a product, on
    which CVXPY's rules are silent. One that couples players is refused only if it is concave."""
    splitter, written = conditions.unknowns.splitter, term.written
    if splitter.has_signed_power(written):
        return
    if splitter.inputs(written) & ~loss.own:
        wrong_way = written.is_concave() if term.sign > 0 else written.is_convex()
        if wrong_way and graph.degree(conditions.unknowns.lower(written), loss.moving) > 1:
            raise ModelError(
                f"{loss.name_of(written)} is nonsmooth, so it must be a convex cost (a concave "
                "part of a payoff) in the player's own variables, and it bends the other way."
            )
    elif not splitter.multiplies_variables(written):
        raise ModelError(
            f"{loss.name_of(written)} is nonsmooth, so it must be a convex cost (a concave part "
            f"of a payoff) by CVXPY's rules, and it is not.{sign_hint(written)}"
        )


def _check_constraint(conditions: Conditions, listed: Listed) -> None:
    constraint, holder = listed.constraint, listed.holder
    if isinstance(constraint, cp.FiniteSet):
        raise ModelError(
            f"The {conditions.name_of(holder, constraint)} is not convex: only continuous choices "
            "are supported."
        )
    if listed.multiplier is None:
        if holder is None and not constraint.is_dcp():
            raise ModelError(
                f"The {conditions.name_of(None, constraint)} is not convex by CVXPY's rules (DCP). "
                "Each player may list it among their own constraints, but that is another game: "
                "each then has a multiplier of their own, in place of one shadow price."
            )
        return
    if holder is None or not (rows := rows_of(constraint)):
        return
    own = conditions.losses[holder].own
    if graph.degree(conditions.unknowns.lower(rows.excess), own) <= 1:
        return
    name = conditions.name_of(holder, constraint)
    if rows.is_equation:
        raise ModelError(
            f"The {name} is not convex: an equation must be linear in the player's own variables. "
            "If it defines a variable that nobody chooses, that is one of the `states`, which "
            "changes the game if rivals use it: they then reckon with moving it too."
        )
    if rows.excess.is_concave():
        raise ModelError(f"The {name} is not convex in the player's own variables.")
