"""The private names in pickles that version 0.1.0 made.

That version pickled a `Prox` with everything that it had compiled. Only the declaration is of use
now, but the rest must be read on the way to it, so each name that has gone stands for `Discarded`.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any, Self

from mvi_cvx._copies.captured import cvxpy_objects

#: What is still in use but has moved: (old module, new module, names).
_MOVED = [
    ("_low_rank", "_linalg.low_rank", "SparsePlusLowRank"),
    ("_operator.affine", "_affine", "Affine"),
    ("_result", "_progress", "Progress"),
    ("_prox.public", "_public_prox", "Prox"),
    ("_prox.verify.check", "_verify", "verify_prox"),
    ("_prox.verify.report", "_verify", "ProxReport"),
    ("_sweep.captured", "_copies.captured", "Captured"),
    ("methods._extragradient", "methods", "AnchoredExtragradient InertialExtragradient"),
    ("methods._pcm", "methods._inertial_pcm", "InertialPCM _rising_inertia"),
    ("methods._proximal_point", "methods._kim", "Kim"),
    ("methods._proximal_point", "methods._mainge", "Mainge _correction _inertia"),
    ("methods._reflected", "methods", "ForwardReflected ReflectedGradient"),
]

#: The insides of a `Prox`, by module. Those that still exist are left alone.
_COMPILED = {
    "_backend.compile": "CompiledModel ConeProgram ConeSizes _Target",
    "_conic.cones.base": "Block Linearisation Stiffness",
    "_conic.cones.exponential": "Exponential",
    "_conic.cones.nonnegative": "Nonnegative",
    "_conic.cones.nonsymmetric": "columns edge_springs",
    "_conic.cones.power": "Power",
    "_conic.cones.product": "Cones",
    "_conic.cones.second_order": "SecondOrder",
    "_conic.cones.semidefinite": "Semidefinite",
    "_conic.direct": "SplitModel",
    "_conic.epigraphs": "_Condensed _Epigraphs",
    "_conic.factor": "Factor",
    "_conic.frame": "Frame Pair",
    "_conic.measures": "Measures",
    "_conic.model": "ConicModel Snapshot",
    "_conic.newton": "Kept Newton Trial _Split",
    "_conic.rows": "Rows _MostlyDense",
    "_conic.scaling": "Scaling",
    "_conic.symmetries": "Symmetries",
    "_conic.system": "Balance Scales",
    "_declaration": "Declaration",
    "_layout": "Layout",
    "_parameters": "ParameterWatch",
    "_prox.closed_form.coupled.cone": "SecondOrderCone",
    "_prox.closed_form.coupled.form": "Block Factors",
    "_prox.closed_form.coupled.knapsack": "Knapsack L1Ball",
    "_prox.closed_form.coupled.quadratic": "AffineSet Quadratic _eigen _singular _square_root",
    "_prox.closed_form.coupled.radial": "L2Ball L2Norm",
    "_prox.closed_form.coupled.spectral": "NuclearNorm SemidefiniteCone Symmetric",
    "_prox.closed_form.pieces": "Balls Barriers Bounds Cones Hubers Impossible Kinks LeastSquares "
    "NoClosedForm Norms Nuclear Polynomial QuadraticForm Rows Semidefinite Symmetry",
    "_prox.closed_form.plan": "Plan",
    "_prox.closed_form.prox": "PlannedProx",
    "_prox.closed_form.reading.items": "Item",
    "_prox.closed_form.reading.sets": "read_constraint read_entry_attributes read_matrix_attribute",
    "_prox.closed_form.reading.terms": "read_term",
    "_prox.closed_form.separable.barriers": "Entropy Logarithm",
    "_prox.closed_form.separable.profile": "Profile",
    "_prox.closed_form.separable.prox": "Separable",
    "_prox.closed_form.separable.table": "Table",
    "_prox.conic": "ConicProx _Track",
    "_prox.piece": "Piece",
    "_prox.subproblem": "Subproblem",
}


class Discarded:
    """Takes the place of any pickled class or function."""

    def __new__(cls, *fields: object) -> Self:
        return super().__new__(cls)

    def __getattr__(self, name: str) -> None:
        """Pickle looks up a bound method on its object."""
        if name.startswith("__"):
            raise AttributeError(name)


def restore_names() -> None:
    """Put every old name where pickle will look for it."""
    for old, new, names in _MOVED:
        for name in names.split():
            vars(_module(old)).setdefault(name, getattr(_module(new), name))
    for old, names in _COMPILED.items():
        for name in names.split():
            vars(_module(old)).setdefault(name, Discarded)


def prox_state(old: dict[str, Any]) -> dict[str, Any]:
    """The state of a `Redeclared`, from the attributes that a `Prox` had."""
    model = vars(old["_model"])
    layout = vars(model["layout"])
    arguments = {
        "x": layout["variables"][0] if layout["single"] else layout["variables"],
        "g": model["g"],
        "constraints": model["constraints"],
        "closed_form": "closed_form=False" not in vars(old["_flat"]).get("reason", ""),
    }
    added = {name: value for name, value in old.items() if name[0] != "_"}
    last_id = max(getattr(node, "id", 0) for node in cvxpy_objects(arguments))
    return {"declared": (arguments, added), "next_id": last_id + 1}


def _module(name: str) -> ModuleType:
    """The package's module of that name, or an empty one in its place."""
    name = f"mvi_cvx.{name}"
    try:
        return import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))
