"""Terms of g whose prox has a closed form, as the numeric pieces that `_prox.closed_form` takes.

A rule gets a `Reader`, the atom, and the weight in g of each of its entries. It raises
`NoClosedForm` if this use of the atom has none.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.atom_data import PNORMS, fixed_exponent, name_of, norm_order
from mvi_cvx._cvxpy.atoms.groups import output_entries
from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import by_length, has_repeats, subset
from mvi_cvx._prox.closed_form.pieces import NoClosedForm, Piece
from mvi_cvx._types import Array, Indices, Mask

# The crossings of an envelope's lines take time quadratic in their number.
_MOST_LINES = 32


#: Takes a `Reader`, the atom and its weights.
ClosedFormRule = Callable[[Any, Any, Array], Iterator[Piece]]


class Entries(NamedTuple):
    """scale * u[columns] + offset. Where the scale is zero the column means nothing."""

    columns: Indices
    scale: Array
    offset: Array

    def at(self, where: Indices | Mask) -> "Entries":
        return Entries(self.columns[where], self.scale[where], self.offset[where])


def unknown(atom: Any) -> NoClosedForm:
    return NoClosedForm(f"this use of {name_of(atom).lower()} has no closed form here")


def squared(reader: Any, atom: Any) -> tuple[Any, Indices, Array] | None:
    """If `atom` adds up squares: what is squared, and each square's output entry and factor."""
    if type(atom) is cp.quad_over_lin:
        base, outputs, divisor = (
            atom.args[0],
            output_entries(atom),
            reader.constants.fixed(atom.args[1])[0],
        )
        if divisor <= 0:
            raise NoClosedForm("its divisor is not positive")
        factors = np.full(base.size, 1 / divisor)
    elif fixed_exponent(atom) == 2:
        base, outputs, factors = atom.args[0], np.arange(atom.size), np.ones(atom.size)
    elif type(atom) is cp.QuadForm and atom.args[1].is_constant():
        base, matrix = atom.args[0], reader.constants.value(atom.args[1])
        factors = np.asarray(matrix.diagonal(), dtype=float)
        nonzeros = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
        if nonzeros > np.count_nonzero(factors):
            return None
        outputs = np.zeros(base.size, dtype=np.intp)
    else:
        return None
    if type(base) is cp.abs or norm_order(base) == 2:
        inner = output_entries(base)
        return base.args[0], outputs[inner], factors[inner]
    return base, outputs, factors


def convex(weight: Array) -> Array:
    if not ((weight >= 0) & (weight < np.inf)).all():
        raise NoClosedForm("a weight has the wrong sign or is not finite")
    return weight


def linear(columns: Indices, slope: Array) -> Piece:
    return pieces.Polynomial(columns, np.zeros(columns.size), slope)


def _varying(entries: Entries, *arrays: Array) -> tuple[Any, ...]:
    """Columns, scales, roots and `arrays`, without the entries that are constant."""
    columns, scale, offset = entries
    if not scale.all():
        kept = scale != 0
        columns, scale, offset = entries.at(kept)
        arrays = tuple(array[kept] for array in arrays)
    return columns, scale, 0.0 - offset / scale, *arrays


def absolute(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
    argument, weight = atom.args[0], convex(weight)[output_entries(atom)]
    if type(argument) in PNORMS:  # mixed_norm
        yield from norm(reader, argument, weight)
        return
    columns, scale, at, weight = _varying(reader.entries(argument), weight)
    slope = weight * np.abs(scale)
    yield pieces.Kinks(columns, at, -slope, slope)


def envelope(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
    """The maximum or minimum of lines in one entry, as a sum of kinks."""
    sign = 1.0 if type(atom) is cp.maximum else -1.0
    weight = convex(sign * weight)
    lines = [reader.entrywise(reader.affine(arg, atom.shape)) for arg in atom.args]
    if any(line is None for line in lines) or len(lines) > _MOST_LINES:
        raise NoClosedForm("its argument mixes entries of x")
    used, slopes, heights = (np.array(part) for part in zip(*lines, strict=True))
    columns = np.where(slopes != 0, used, -1).max(axis=0)
    if ((slopes != 0) & (used != columns)).any():
        raise NoClosedForm("it compares different entries of x")
    kept = np.flatnonzero(columns >= 0)
    columns, weight = columns[kept], weight[kept]
    if has_repeats(columns):
        raise NoClosedForm("it repeats an index")
    order = np.argsort(sign * slopes[:, kept], axis=0)
    slopes, heights = sign * slopes[order, kept], sign * heights[order, kept]
    # Slopes are built outwards from the flattest, so that no steep one has to cancel.
    yield linear(columns, weight * np.clip(0.0, slopes[0], slopes[-1]))
    falling, rising = np.minimum(slopes, 0.0), np.maximum(slopes, 0.0)
    for k in range(1, len(lines)):
        crossings = (heights[:k, None] - heights[k:]) / (slopes[k:] - slopes[:k, None])
        left, right = falling[k - 1] - falling[k], rising[k] - rising[k - 1]
        kinks = pieces.Kinks(
            columns, crossings.max(axis=0).min(axis=0), weight * left, weight * right
        )
        yield subset(kinks, slopes[k] > slopes[k - 1])


def huber(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
    switch = convex(reader.constants.fixed(atom.M, atom.shape))
    entries = reader.entries(atom.args[0])
    columns, scale, centre, weight, switch = _varying(entries, convex(weight), switch)
    hubers = pieces.Hubers(columns, centre, switch / np.abs(scale), 2 * weight * scale**2)
    yield subset(hubers, (weight > 0) & (switch > 0))


def squares(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
    found = squared(reader, atom)
    if found is None:
        if type(atom) is not cp.QuadForm:
            raise unknown(atom)
        yield _quadratic_form(reader, atom, weight[0])
        return
    base, outputs, factors = found
    affine, weight = reader.affine(base), convex(2 * weight[outputs] * factors)
    entries = affine.entries() or reader.entrywise(affine)
    if entries is not None:
        columns, scale, centre, weight = _varying(entries, weight)
        curvature = weight * scale**2
        yield pieces.Polynomial(columns, curvature, -curvature * centre)
        return
    # The common weight stays apart, so that changing it needs no new factorisation.
    common = float(weight.max())
    affine = affine.scaled(np.sqrt(weight / (common or 1.0)))
    rows, columns, values, offset = affine
    if columns.size:
        yield pieces.LeastSquares(columns, rows, values, -offset, common)


def _quadratic_form(reader: Any, atom: Any, weight: float) -> Piece:
    columns, scale, offset = reader.entries(atom.args[0])
    if not atom.args[1].is_constant() or not scale.all():
        raise unknown(atom)
    matrix = reader.constants.value(atom.args[1])
    if weight < 0:
        matrix, weight = -matrix, -weight
    if (scale != 1).any():
        matrix = sp.diags_array(scale) @ matrix @ sp.diags_array(scale)
    return pieces.QuadraticForm(columns, matrix, -offset / scale, 2 * weight)


def _barrier(entries: Entries, weight: Array, entropy: bool) -> Iterator[Piece]:
    """weight z log z, or -weight log z, where z is `entries`."""
    if (entries.offset[entries.scale == 0] <= 0).any():
        raise NoClosedForm("it takes the logarithm of a constant that is not positive")
    columns, scale, edge, weight = _varying(entries, convex(weight))
    if entropy:
        yield linear(columns, weight * scale * np.log(np.abs(scale)))
        weight = weight * np.abs(scale)
    barriers = pieces.Barriers(columns, edge, np.sign(scale), weight, np.full(edge.size, entropy))
    yield subset(barriers, weight > 0)
    if not weight.all():  # CVXPY keeps an atom's domain even at zero weight.
        domain = pieces.Bounds(columns, edge, scale < 0, -scale, np.full(edge.size, pieces.NO_SLOT))
        yield subset(domain, weight == 0)


def logarithm(shift: float = 0.0, entropy: bool = False) -> ClosedFormRule:
    """log z, or -z log z, where z is the argument plus `shift`."""

    def rule(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
        entries = reader.entries(atom.args[0])
        return _barrier(entries._replace(offset=entries.offset + shift), -weight, entropy)

    return rule


def divergence(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
    """rel_entr(a, b) = a log(a / b), and kl_div, which adds b - a; a or b is constant."""
    first_varies = atom.args[1].is_constant()
    varying, constant = atom.args if first_varies else atom.args[::-1]
    reference, entries = reader.constants.fixed(constant, atom.shape), reader.entries(varying)
    if varying.size != atom.size or (reference <= 0).any():
        raise unknown(atom)
    extra = float(type(atom) is cp.kl_div)
    slope = -np.log(reference) - extra if first_varies else np.full(atom.size, extra)
    columns, scale, _, slope = _varying(entries, weight * slope)
    yield linear(columns, scale * slope)
    yield from _barrier(entries, weight if first_varies else weight * reference, first_varies)


def norm(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
    if norm_order(atom) != 2:
        raise unknown(atom)
    entries, outputs = reader.entries(atom.args[0]), output_entries(atom)
    if entries.offset[entries.scale == 0].any():
        raise NoClosedForm("its argument has a constant entry")
    kept = (entries.scale != 0) & (convex(weight)[outputs] > 0)
    columns, scale, offset = entries.at(kept)
    scale, centre = np.abs(scale), 0.0 - offset / scale
    for groups, members in by_length(outputs[kept]):
        if members.shape[1] == 1:
            only = members[:, 0]
            slope = weight[groups] * scale[only]
            yield pieces.Kinks(columns[only], centre[only], -slope, slope)
        else:
            yield pieces.Norms(
                columns[members], scale[members], centre[members], weight[groups, None]
            )


def log_determinant(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
    columns, scale, centre = reader.matrix(atom.args[0])
    yield pieces.LogDeterminant(columns, scale, centre, convex(-weight).item())


def largest_eigenvalue(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
    columns, scale, centre = reader.matrix(atom.args[0])
    yield pieces.LargestEigenvalue(columns, scale, centre, convex(weight).item())


def matrix_norm(nuclear: bool) -> ClosedFormRule:
    def rule(reader: Any, atom: Any, weight: Array) -> Iterator[Piece]:
        columns, scale, centre = reader.matrix(atom.args[0])
        yield pieces.MatrixNorm(columns, scale, centre, convex(weight).item(), nuclear)

    return rule
