"""The table of atoms, by class. `rules.AtomRules` says what each field means.

A subclass does not inherit an entry, since it may mean something else.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atom_data import GEO_MEANS, PNORMS, POWERS, fixed_exponent, norm_order
from mvi_cvx._cvxpy.atoms import closed_forms as closed
from mvi_cvx._cvxpy.atoms import domains, epigraphs, formulas, own_atoms, powers, tangents, values
from mvi_cvx._cvxpy.atoms import matrix_formulas as matrices
from mvi_cvx._cvxpy.atoms.domains import definite, nonnegative, positive
from mvi_cvx._cvxpy.atoms.exact_power import ExactPower
from mvi_cvx._cvxpy.atoms.formulas import cumulative, entrywise, folded, primitive
from mvi_cvx._cvxpy.atoms.rules import AtomRules, Kink, Rule
from mvi_cvx._cvxpy.graph import Node, apply


def _linear(formula: Rule, **fields: Any) -> AtomRules:
    return AtomRules(formula, is_linear=True, **fields)


def _kinked(formula: Rule, **fields: Any) -> AtomRules:
    return AtomRules(formula, kink="elsewhere", **fields)


def _each(classes: Any, rules: AtomRules) -> dict[type, AtomRules]:
    return dict.fromkeys(classes, rules)


def _args_and(*names: str) -> Callable[[Any], list[Any]]:
    return lambda part: [*part.args, *(e for n in names if (e := getattr(part, n)) is not None)]


def _kink_of_clipping(atom: Any) -> Kink:
    is_clipped_at_zero = len(atom.args) == 2 and any(arg.is_zero() for arg in atom.args)
    return "at zero" if is_clipped_at_zero else "elsewhere"


_UNCHANGED = _linear(entrywise(lambda x: x))
_REARRANGED = _linear(formulas.rearranged)
_CLIPPING = AtomRules(
    closed_form=closed.envelope,
    kink=_kink_of_clipping,
    tangent=tangents.entrywise_extreme,
    vectorises=True,
)
_DIVERGENCE = AtomRules(
    closed_form=closed.divergence, domain=lambda _: [nonnegative(), positive(1)]
)

TABLE: dict[type, AtomRules] = {
    # Linear atoms.
    **_each([index, special_index, cp.reshape, cp.broadcast_to, diag_mat], _REARRANGED),
    **_each([Hstack, Vstack, Concatenate, cp.upper_tri], _REARRANGED),
    cp.transpose: _linear(formulas.rearranged, value=values.transposed, takes_sparse=True),
    diag_vec: _linear(formulas.rearranged, value=values.diagonal_matrix),
    **_each([cp.conj, cp.real], _UNCHANGED),
    **_each(
        [wrap for wrap in wraps.Wrap.__subclasses__() if wrap.__module__ == wraps.__name__],
        replace(_UNCHANGED, takes_sparse=True),
    ),
    Promote: replace(_UNCHANGED, value=values.promoted),
    cp.imag: _linear(entrywise(lambda x: graph.constant(0.0))),
    AddExpression: _linear(
        formulas.added, operands=formulas.summands, takes_sparse=True, vectorises=True
    ),
    NegExpression: _linear(entrywise(Node.__neg__), takes_sparse=True, vectorises=True),
    cp.multiply: _linear(primitive("multiply"), takes_sparse=True, vectorises=True),
    DivExpression: _linear(
        primitive("divide"), value=values.divided, takes_sparse=True, vectorises=True
    ),
    MulExpression: _linear(matrices.matmul, operands=matrices.varying_factors, takes_sparse=True),
    Sum: _linear(formulas.summed),
    cp.cumsum: _linear(cumulative(Node.__add__), cones=epigraphs.cumsum),
    cp.Trace: _linear(matrices.trace),
    cp.kron: _linear(matrices.kron),
    **_each([cp.conv, cp.convolve], _linear(matrices.convolve)),
    # Piecewise linear atoms.
    cp.abs: AtomRules(
        primitive("abs"),
        cones=epigraphs.absolute_argument,
        closed_form=closed.absolute,
        sublevel_set="l1",
        kink="at zero",
        tangent=tangents.absolute,
        is_even=True,
        vectorises=True,
    ),
    cp.norm1: _kinked(
        formulas.norm1,
        cones=epigraphs.norm1,
        closed_form=closed.absolute,
        sublevel_set="l1",
        tangent=tangents.norm1,
        is_even=True,
    ),
    cp.norm_inf: _kinked(
        formulas.norm_inf,
        cones=epigraphs.norm_inf,
        sublevel_set="max",
        tangent=tangents.norm_inf,
        is_even=True,
    ),
    cp.maximum: replace(_CLIPPING, formula=entrywise(formulas.maximum), cones=epigraphs.maximum),
    cp.minimum: replace(_CLIPPING, formula=entrywise(formulas.minimum), cones=epigraphs.minimum),
    cp.max: _kinked(
        folded(formulas.maximum),
        cones=epigraphs.largest,
        sublevel_set="box",
        tangent=tangents.extreme,
    ),
    cp.min: _kinked(
        formulas.smallest, cones=epigraphs.smallest, sublevel_set="box", tangent=tangents.extreme
    ),
    cp.cummax: _kinked(cumulative(formulas.maximum), cones=epigraphs.cummax),
    cp.sum_largest: _kinked(
        formulas.sum_largest, cones=epigraphs.sum_largest, tangent=tangents.sum_largest
    ),
    cp.dotsort: _kinked(formulas.dotsort, tangent=tangents.dotsort),
    # Exponentials and logarithms.
    cp.exp: AtomRules(primitive("exp"), cones=epigraphs.exp, vectorises=True),
    cp.log: AtomRules(
        primitive("log"),
        cones=epigraphs.log,
        closed_form=closed.logarithm(),
        domain=lambda _: [positive()],
    ),
    cp.log1p: AtomRules(
        primitive("log1p"),
        cones=epigraphs.log1p,
        closed_form=closed.logarithm(shift=1.0),
        domain=domains.of_log1p,
    ),
    cp.entr: AtomRules(
        primitive("entr"),
        cones=epigraphs.entr,
        closed_form=closed.logarithm(entropy=True),
        domain=lambda _: [nonnegative()],
    ),
    cp.rel_entr: replace(_DIVERGENCE, formula=primitive("rel_entr"), cones=epigraphs.rel_entr),
    cp.kl_div: replace(
        _DIVERGENCE,
        formula=entrywise(lambda x, y: apply("rel_entr", x, y) - x + y),
        cones=epigraphs.kl_div,
    ),
    cp.xexp: AtomRules(
        entrywise(lambda x: x * apply("exp", x)),
        domain=lambda _: [domains.Limit(0, is_convention=True)],
    ),
    cp.logistic: AtomRules(primitive("logistic"), cones=epigraphs.logistic),
    cp.log_sum_exp: AtomRules(formulas.log_sum_exp, cones=epigraphs.log_sum_exp),
    # Powers, norms and means.
    **_each(
        POWERS,
        AtomRules(
            formulas.power,
            cones=powers.power,
            squares=powers.kept_squares,
            closed_form=closed.squares,
            domain=domains.of_power,
            unrounded=lambda atom, x: cp.power(x, fixed_exponent(atom), approx=False),
            is_even=True,
            vectorises=True,
            parts=_args_and("p"),
        ),
    ),
    ExactPower: AtomRules(primitive("power"), domain=domains.of_exact_power, is_even=True),
    **_each(
        PNORMS,
        AtomRules(
            formulas.pnorm,
            cones=powers.pnorm,
            closed_form=closed.norm,
            sublevel_set="l2",
            domain=lambda atom: [nonnegative()] if norm_order(atom) < 1 else [],
            kink=lambda atom: "at zero" if norm_order(atom) > 1 else "nowhere",
            tangent=tangents.pnorm,
            is_even=True,
            value=values.pnorm,
            unrounded=lambda a, x: cp.pnorm(x, a.original_p, a.axis, a.keepdims, approx=False),
        ),
    ),
    **_each(
        GEO_MEANS,
        AtomRules(
            formulas.geo_mean,
            cones=powers.geo_mean,
            domain=domains.of_geo_mean,
            value=values.geo_mean,
            unrounded=powers.unrounded_geo_mean,
        ),
    ),
    cp.quad_over_lin: AtomRules(
        formulas.quad_over_lin,
        cones=powers.sum_of_squares,
        squares=powers.kept_squares,
        closed_form=closed.squares,
        domain=lambda _: [positive(1)],
        is_even=True,
    ),
    cp.QuadForm: AtomRules(
        matrices.quad_form,
        cones=powers.quad_form,
        squares=powers.kept_quad_form,
        closed_form=closed.squares,
        takes_sparse=True,
        operands=matrices.varying_factors,
    ),
    cp.huber: AtomRules(
        formulas.huber,
        cones=powers.huber,
        squares=lambda atom, lower: powers.huber(atom, lower, keep_square=True),
        closed_form=closed.huber,
        is_even=True,
        parts=_args_and("M"),
    ),
    # Functions of eigenvalues and singular values.
    cp.lambda_max: _kinked(
        matrices.largest_eigenvalues,
        closed_form=closed.largest_eigenvalue,
        tangent=tangents.eigenvalues,
        spectral=(0,),
    ),
    cp.lambda_sum_largest: _kinked(
        matrices.largest_eigenvalues,
        cones=epigraphs.largest_eigenvalues,
        tangent=tangents.eigenvalues,
        spectral=(0,),
    ),
    cp.sigma_max: _kinked(
        matrices.largest_singular_values(1),
        closed_form=closed.matrix_norm(nuclear=False),
        sublevel_set="spectral",
        tangent=tangents.matrix_norm(dual_norm=cp.normNuc),
        is_even=True,
    ),
    cp.normNuc: _kinked(
        matrices.largest_singular_values(None),
        closed_form=closed.matrix_norm(nuclear=True),
        sublevel_set="nuclear",
        tangent=tangents.matrix_norm(dual_norm=cp.sigma_max),
        is_even=True,
    ),
    cp.log_det: AtomRules(
        matrices.log_det,
        cones=lambda atom, lower: lower.reformulated(atom),  # It takes the symmetric part.
        closed_form=closed.log_determinant,
        domain=lambda _: [definite()],
        spectral=(0,),
    ),
    cp.tr_inv: AtomRules(
        matrices.tr_inv, cones=epigraphs.tr_inv, domain=lambda _: [definite()], spectral=(0,)
    ),
    cp.MatrixFrac: AtomRules(
        matrices.matrix_frac, domain=lambda _: [definite(1)], is_even=True, spectral=(1,)
    ),
    cp.von_neumann_entr: AtomRules(
        matrices.von_neumann_entr,
        # Its value is the exact entropy, whatever approximation is asked of solvers.
        cones=lambda atom, lower: lower.reformulated(atom, (0,), quad_approx=()),
        domain=lambda _: [definite()],
        spectral=(0,),
    ),
    cp.quantum_rel_entr: AtomRules(
        matrices.quantum_rel_entr,
        cones=epigraphs.quantum_rel_entr,
        domain=lambda _: [definite(0), definite(1)],
        spectral=(0, 1),
    ),
    # Atoms that are neither convex nor concave.
    cp.Prod: AtomRules(folded(Node.__mul__)),
    cp.cumprod: AtomRules(cumulative(Node.__mul__)),
    cp.one_minus_pos: AtomRules(entrywise(lambda x: 1.0 - x)),
    cp.gmatmul: AtomRules(matrices.gmatmul, parts=_args_and("A")),
    cp.eye_minus_inv: AtomRules(matrices.eye_minus_inv),
    cp.pf_eigenvalue: AtomRules(matrices.pf_eigenvalue),
    cp.gen_lambda_max: _kinked(matrices.gen_lambda_max),
    cp.condition_number: _kinked(matrices.condition_number),
    cp.sign: _kinked(entrywise(lambda x: 1.0 - 2.0 * apply("at_least", 0.0, x))),
    cp.floor: _kinked(entrywise(formulas.floor)),
    cp.ceil: _kinked(entrywise(lambda x: -formulas.floor(-x))),
    cp.length: _kinked(formulas.length),
    cp.dist_ratio: _kinked(formulas.dist_ratio),
    **{  # New in CVXPY 1.9.
        getattr(cp.nlp, name): AtomRules(primitive(name))
        for name in ("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf")
        if hasattr(cp, "nlp")
    },
    # Parts that hold a function or a problem.
    cp.perspective: AtomRules(
        formulas.perspective, cones=epigraphs.perspective, parts=_args_and("f", "f_recession")
    ),
    indicator: AtomRules(cones=epigraphs.indicator, kink="elsewhere"),
    PartialProblem: AtomRules(
        cones=epigraphs.partial_problem,
        kink="elsewhere",
        parts=lambda part: [part.args[0].objective.expr, *part.args[0].constraints],
    ),
    SuppFuncAtom: AtomRules(kink="elsewhere", has_value=False),
}

_OWN_ATOM = _kinked(own_atoms.called)
_POWER_CONE = AtomRules(parts=_args_and("alpha"))
_VARIABLE = AtomRules(
    parts=lambda x: [bound for bound in x.bounds or () if isinstance(bound, cp.Expression)]
)
_BY_CLASS = dict(TABLE)


def rules_of(part: Any) -> AtomRules:
    """For any expression or constraint. An atom that is not in the table may have kinks."""
    cls = type(part)
    if (rules := _BY_CLASS.get(cls)) is not None:
        return rules
    if isinstance(part, Atom):
        is_own = not cls.__module__.startswith("cvxpy.")
        rules = _OWN_ATOM if is_own else AtomRules(kink="elsewhere")
    elif isinstance(part, cp.PowCone3D | cp.PowConeND):
        rules = _POWER_CONE
    else:
        rules = _VARIABLE if isinstance(part, cp.Variable) else AtomRules()
    return _BY_CLASS.setdefault(cls, rules)


def linear_rule(atom: Any) -> Rule | None:
    """The formula of an atom that stays as it is in an affine expression, with no new unknown."""
    rules = rules_of(atom)
    return rules.formula if rules.is_linear and rules.cones is None else None
