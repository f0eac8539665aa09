"""The pieces of one constraint, or of one variable's attributes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from cvxpy.constraints import PSD, SOC

from mvi_cvx._cvxpy.atom_data import norm_order, relation_of
from mvi_cvx._cvxpy.atoms.closed_forms import Entries, convex, squared, unknown
from mvi_cvx._cvxpy.atoms.groups import output_entries
from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.reading.reader import AffineMap, Reader, Use
from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import by_length, has_repeats
from mvi_cvx._prox.closed_form.pieces import NO_SLOT, NoClosedForm, Piece
from mvi_cvx._rounding import rounded_zero
from mvi_cvx._types import Array, Indices

IMPOSSIBLE = pieces.Impossible(np.empty(0, dtype=np.intp))


def expressions_of(constraint: Any) -> list[Any]:
    """Those that `read_constraint` starts from."""
    if relation_of(constraint):
        return [constraint.expr]
    return constraint.args if type(constraint) in (SOC, PSD) else []


def read_constraint(reader: Reader, constraint: Any, first_slot: int) -> Iterator[Piece]:
    kind = type(constraint)
    if kind is SOC:
        yield _cone(reader, constraint, first_slot)
    elif kind is PSD:
        columns, scale, centre = reader.matrix(constraint.args[0])
        places = first_slot + np.arange(columns.size).reshape(columns.shape)
        yield pieces.MatrixInequality(columns, scale, centre, places)
    elif relation := relation_of(constraint):
        affine, uses = reader.split(constraint.expr, relation.sign)
        if np.isnan(affine.offset).any():
            raise NoClosedForm("its data are not finite")
        slots = np.arange(first_slot, first_slot + affine.size)
        if not uses:
            yield from _linear(affine, slots, relation.is_equation)
        elif relation.is_equation:
            raise unknown(uses[0].atom)
        elif len(uses) == 1 and rules_of(uses[0].atom).sublevel_set == "box":
            yield from _extreme(reader, affine, uses[0], slots)
        elif len(uses) == 1 and rules_of(uses[0].atom).sublevel_set in ("nuclear", "spectral"):
            yield _matrix_ball(reader, affine, uses[0], slots)
        else:
            yield from _norm_limit(reader, affine, uses, slots)
    else:
        raise NoClosedForm(f"{kind.__name__} constraints have no closed form here")


def read_entry_attributes(reader: Reader, variable: Any, start: int) -> Iterator[Piece]:
    """The bounds that a variable's attributes put on single entries."""
    attributes, shape = variable.attributes, variable.shape
    limits: list[tuple[Any, bool]] = []
    if attributes["nonneg"] or attributes["pos"]:
        limits.append((0.0, False))
    if attributes["nonpos"] or attributes["neg"]:
        limits.append((0.0, True))
    if attributes["bounds"] is not None:
        limits += zip(map(reader.constants.dense, attributes["bounds"]), (False, True), strict=True)
    if attributes["diag"] or variable.sparse_idx is not None:
        room = np.zeros(shape)
        diagonal: Any = (..., *np.diag_indices(shape[-1]))
        room[diagonal if attributes["diag"] else variable.sparse_idx] = np.inf
        limits += [(0.0 - room, False), (room, True)]
    size = variable.size
    for limit, upper in limits:
        yield pieces.Bounds(
            np.arange(start, start + size),
            np.full(size, np.ravel(limit)),
            np.full(size, upper),
            np.ones(size),
            np.full(size, NO_SLOT),
        )


def read_matrix_attribute(_: Reader, variable: Any, start: int) -> Iterator[Piece]:
    shape = variable.shape[-2:]
    for columns in np.arange(start, start + variable.size).reshape(-1, *shape):
        yield pieces.Symmetry(columns)
        if not variable.attributes["symmetric"]:
            sign = 1.0 if variable.attributes["PSD"] else -1.0
            yield pieces.MatrixInequality(columns, sign, np.zeros(shape), np.full(shape, NO_SLOT))


def _linear(affine: AffineMap, slots: Indices, equality: bool) -> Iterator[Piece]:
    rows, columns, values, offset = affine
    limit = 0.0 - offset
    counts = np.bincount(rows, minlength=limit.size)
    idle = (counts == 0) | np.isinf(limit)
    if idle.any() and ((np.abs(limit) if equality else -limit)[idle] > rounded_zero(limit)).any():
        yield IMPOSSIBLE
    counts[idle] = 0
    single = counts[rows] == 1
    if single.any():
        own, gain = rows[single], values[single]
        for upper in (gain > 0, gain < 0) if equality else (gain > 0,):
            yield pieces.Bounds(columns[single], limit[own] / gain, upper, gain, slots[own])
    wide = counts > 1
    if wide.any():
        if not wide.all():
            kept = wide[rows]
            rows, columns, values = (wide.cumsum() - 1)[rows[kept]], columns[kept], values[kept]
        yield pieces.LinearRows(columns, rows, values, limit[wide], slots[wide], equality)


def _placed(use: Use) -> tuple[Indices, Array]:
    """The row and the weight of each entry of an atom."""
    if use.entries.size != use.atom.size or has_repeats(use.entries):
        raise NoClosedForm("it uses a nonlinear entry in several rows, or in none")
    return use.rows, use.weights


def _extreme(reader: Reader, affine: AffineMap, use: Use, slots: Indices) -> Iterator[Piece]:
    """max(z) <= limit bounds every entry of z."""
    rows, weights = _placed(use)
    convex(weights if use.atom.is_atom_convex() else -weights)
    if affine.columns.size or rows.size != affine.size or has_repeats(rows):
        raise unknown(use.atom)
    outputs = output_entries(use.atom)
    each = reader.affine(use.atom.args[0]).scaled(weights[outputs])
    each = each._replace(offset=each.offset + affine.offset[rows[outputs]])
    if each.entries() is None:
        raise NoClosedForm("its argument mixes entries of x")
    yield from _linear(each, slots[rows[outputs]], equality=False)


def _measured(reader: Reader, use: Use) -> tuple[str, Indices, Entries]:
    """Which norm an atom is, the row of each entry of its argument, and those entries weighted."""
    atom = use.atom
    rows, weights = _placed(use)
    if (squares := squared(reader, atom)) is not None:
        kind, (base, outputs, factors) = "squares", squares
        weights = np.sqrt(convex(weights[outputs] * factors))
    else:
        kind = str(rules_of(atom).sublevel_set)
        if kind not in ("l1", "max") and norm_order(atom) != 2:
            raise unknown(atom)
        base, outputs = atom.args[0], output_entries(atom)
        weights = convex(weights[outputs])
    columns, scale, offset = reader.entries(base)
    return kind, rows[outputs], Entries(columns, scale * weights, offset * weights)


def _norm_limit(
    reader: Reader, affine: AffineMap, uses: list[Use], slots: Indices
) -> Iterator[Piece]:
    """Each row says that a norm of some entries is at most a constant, or at most another entry."""
    kinds, row_parts, entry_parts = zip(*(_measured(reader, use) for use in uses), strict=True)
    kind, rows = kinds[0], np.concatenate(row_parts)
    columns, scale, offset = map(np.concatenate, zip(*entry_parts, strict=True))
    adds_norms = kind in ("l2", "max") and (len(uses) > 1 or has_repeats(uses[0].rows))
    if len(set(kinds)) > 1 or adds_norms:
        raise NoClosedForm("it limits a sum of different norms")
    if offset[scale == 0].any():
        raise NoClosedForm("its argument has a constant entry")
    limit = 0.0 - affine.offset
    kept = (scale != 0) & np.isfinite(limit[rows])
    rows, columns, scale, offset = rows[kept], columns[kept], scale[kept], offset[kept]

    if affine.columns.size:
        heights = reader.entrywise(affine)
        if kind != "l2" or heights is None or not heights.scale.all() or not kept.all():
            raise NoClosedForm("its limit depends on x")
        if np.unique(rows).size < affine.size:
            raise NoClosedForm("it mixes linear rows with norms")
        for groups, members in by_length(rows):
            height = heights.at(groups)
            axis = Entries(height.columns, -height.scale, 0.0 - height.offset)
            body = Entries(columns[members], scale[members], offset[members])
            yield _cones(axis, body, slots[groups, None])
        return

    if (limit < 0).any():
        yield IMPOSSIBLE
    scale, centre = np.abs(scale), 0.0 - offset / scale
    radius = np.maximum(limit, 0.0)
    gain = np.ones(radius.size)
    if kind == "squares":
        radius = np.sqrt(radius)
        gain = 2 * radius
    for groups, members in by_length(np.arange(rows.size) if kind == "max" else rows):
        if members.shape[1] > 1:
            body_data = columns[members], scale[members], centre[members]
            row_data = radius[groups, None], gain[groups, None], slots[groups, None]
            yield pieces.Balls(*body_data, *row_data, order=1 if kind == "l1" else 2)
            continue
        only = members[:, 0]
        own = rows[only]
        for side in (-1.0, 1.0):
            value = centre[only] + side * radius[own] / scale[only]
            upper, slope = np.full(own.size, side > 0), side * gain[own] * scale[only]
            yield pieces.Bounds(columns[only], value, upper, slope, slots[own])


def _cones(axis: Entries, body: Entries, slots: Indices) -> Piece:
    columns = np.column_stack([axis.columns, body.columns])
    scale, offset = np.c_[axis.scale, body.scale], np.c_[axis.offset, body.offset]
    if not scale.all():
        raise NoClosedForm("its argument has a constant entry")
    centre, signs = 0.0 - offset / scale, np.sign(body.scale)
    scale[:, 1:] *= signs
    return pieces.NormCones(columns, scale, centre, signs, slots)


def _cone(reader: Reader, constraint: Any, first_slot: int) -> Piece:
    height, vectors = constraint.args
    numbers = np.arange(vectors.size).reshape(-1, height.size).T
    if constraint.axis == 1:
        numbers = np.arange(vectors.size).reshape(height.size, -1)
    slots = first_slot + np.column_stack([np.arange(height.size), height.size + numbers])
    axis, body = reader.entries(height), reader.entries(vectors).at(numbers)
    if axis.scale.any() or not body.scale.all() or (axis.offset < 0).any():
        return _cones(axis, body, slots)
    centre, radius = 0.0 - body.offset / body.scale, axis.offset[:, None]
    gain = np.column_stack([np.ones(height.size), np.sign(body.scale)])
    return pieces.Balls(body.columns, np.abs(body.scale), centre, radius, gain, slots, order=2)


def _matrix_ball(reader: Reader, affine: AffineMap, use: Use, slots: Indices) -> Piece:
    if affine.columns.size or affine.size > 1 or not use.weights.size:
        raise NoClosedForm("its limit depends on x")
    radius = 0.0 - float(affine.offset[0])
    if radius < 0:
        return IMPOSSIBLE
    if not np.isfinite(radius):
        raise NoClosedForm("its data are not finite")
    columns, scale, centre = reader.matrix(use.atom.args[0])
    scale *= float(convex(use.weights)[0])
    return pieces.MatrixBall(
        columns, scale, centre, radius, slots, rules_of(use.atom).sublevel_set == "nuclear"
    )
