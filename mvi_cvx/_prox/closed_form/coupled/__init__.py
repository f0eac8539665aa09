"""Closed forms that tie entries together. A new one is a `CoupledForm` and a rule, listed here."""

from mvi_cvx._prox.closed_form.coupled import cone, knapsack, quadratic, radial, spectral
from mvi_cvx._prox.closed_form.coupled.form import CoupledBlock, CoupledForm, Rule

RULES: tuple[Rule, ...] = (
    knapsack.disjoint_rows,
    knapsack.l1_balls,
    radial.l2_norms,
    radial.l2_balls,
    cone.second_order_cones,
    spectral.matrix_forms,
    quadratic.affine_set,
    quadratic.well_scaled_form,
    quadratic.quadratic,
)


def first_match(block: CoupledBlock) -> list[CoupledForm] | None:
    """The forms of the first rule that takes the block."""
    return next((forms for rule in RULES if (forms := rule(block)) is not None), None)
