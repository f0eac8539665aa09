"""Moving pieces onto slacks until those that share an entry have a closed form together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import has_repeats, subset
from mvi_cvx._prox.closed_form.coupled import first_match
from mvi_cvx._prox.closed_form.coupled.form import CoupledBlock, CoupledForm, FactorCache
from mvi_cvx._prox.closed_form.coupled.spectral import is_implied, is_same_matrix
from mvi_cvx._prox.closed_form.formula import ClosedForm
from mvi_cvx._prox.closed_form.pieces import Coupling, NoClosedForm, Piece
from mvi_cvx._prox.closed_form.separable.profile import Profile
from mvi_cvx._prox.closed_form.split.slacks import Slacks
from mvi_cvx._types import Mask


@dataclass(eq=False)
class Placed:
    """A piece, wherever it now acts."""

    piece: Piece
    #: The number of its item, and the position of its constraint or -1.
    item: int
    owner: int


class Inseparable(Exception):
    """These items have no closed form even on slacks of their own."""

    def __init__(self, items: set[int]) -> None:
        self.items = items


def separate(
    placed: list[Placed], slacks: Slacks, factors: FactorCache
) -> tuple[ClosedForm, list[Placed]]:
    """The prox of z and w together, and its pieces.

    A matrix function stays on x, since a copy of its argument is the largest. Otherwise bounds and
    kinks stay, so that x lands on them exactly.
    """
    placed = [new for old in placed for new in _without_rows(old, slacks)]
    entrywise = [p for p in placed if not isinstance(p.piece, Coupling)]
    couplings = [p for p in placed if isinstance(p.piece, Coupling)]
    blocks = _disjoint_blocks(couplings, slacks)
    while True:
        profile = Profile(slacks.size, (p.piece for p in entrywise))
        if profile.crowded.any():
            raise Inseparable({p.item for p in entrywise if profile.crowded[p.piece.columns].any()})
        forms, failed = _match(blocks, profile, factors)
        if not failed:
            return ClosedForm(profile, forms), [*entrywise, *(p for block in blocks for p in block)]
        stuck = {b[-1].item for b in failed if b[-1].piece.columns.min() >= slacks.width}
        if stuck:
            raise Inseparable(stuck)
        busy, cleared = np.zeros((2, slacks.size), dtype=bool)
        for p in filter(_is_nonlinear, entrywise):
            busy[p.piece.columns] = True
        for block in failed:
            columns = block[0].piece.columns
            is_matrix = isinstance(block[0].piece, pieces.Symmetry | pieces.Spectral)
            if is_matrix and busy[columns].any():
                cleared[columns] = True
                continue
            _move(block[-1], slacks)
            if len(block) > 1:
                blocks.append([block.pop()])
        entrywise = _moved_off(entrywise, cleared & busy, slacks)


def _without_rows(placed: Placed, slacks: Slacks) -> Iterator[Placed]:
    """Linear rows become bounds on slacks, and least squares become squares of slacks."""
    piece = placed.piece
    if isinstance(piece, pieces.LinearRows):
        columns = slacks.add(piece.rows, piece.columns, piece.values, piece.limit, placed.owner)
        for bounds in sign_bounds(columns, piece.slots, piece.equality):
            yield replace(placed, piece=bounds)
    elif isinstance(piece, pieces.LeastSquares):
        columns = slacks.add(piece.rows, piece.columns, piece.values, piece.target, placed.owner)
        squares = pieces.Polynomial(
            columns, np.full(columns.size, piece.weight), np.zeros(columns.size)
        )
        yield replace(placed, piece=squares)
    else:
        yield placed


def sign_bounds(columns: np.ndarray, slots: np.ndarray, equality: bool) -> Iterator[Piece]:
    """w <= 0, or w == 0."""
    size = columns.size
    for upper in (True, False) if equality else (True,):
        yield pieces.Bounds(columns, np.zeros(size), np.full(size, upper), np.ones(size), slots)


def _disjoint_blocks(couplings: list[Placed], slacks: Slacks) -> list[list[Placed]]:
    """Each entry goes to the first coupling that asks for it; later ones get copies."""
    determinants = [p.piece for p in couplings if isinstance(p.piece, pieces.LogDeterminant)]
    couplings = [p for p in couplings if not any(is_implied(p.piece, d) for d in determinants)]
    blocks: list[list[Placed]] = []
    holder = np.full(slacks.size, -1)
    for placed in sorted(couplings, key=_precedence):
        piece, holders = placed.piece, holder[placed.piece.columns]
        if holders.max() >= 0:
            first, *others = held = blocks[holders.max()]
            is_bare = isinstance(first.piece, pieces.Symmetry) and not others
            if (
                is_bare
                and isinstance(piece, pieces.Spectral)
                and is_same_matrix(first.piece.columns, piece.columns)
            ):
                held.append(placed)
                continue
        if holders.max() >= 0 or has_repeats(piece.columns):
            _move(placed, slacks)
        else:
            holder[piece.columns] = len(blocks)
        blocks.append([placed])
    return blocks


def _precedence(placed: Placed) -> tuple[bool, ...]:
    """Symmetry first, then the matrix functions with a domain, which x should lie in exactly."""
    kinds = pieces.Symmetry, pieces.LogDeterminant, pieces.MatrixInequality, pieces.Spectral
    return tuple(not isinstance(placed.piece, kind) for kind in kinds)


def _match(
    blocks: list[list[Placed]], profile: Profile, factors: FactorCache
) -> tuple[list[CoupledForm], list[list[Placed]]]:
    forms, failed = [], []
    for block in blocks:
        couplings = [p.piece for p in block if isinstance(p.piece, Coupling)]
        try:
            found = first_match(CoupledBlock(couplings, profile, factors))
        except NoClosedForm:
            found = None
        if found is None:
            failed.append(block)
        else:
            forms += found
    return forms, failed


def _move(placed: Placed, slacks: Slacks) -> None:
    placed.piece = replace(placed.piece, columns=slacks.copies(placed.piece.columns, placed.owner))


def _is_nonlinear(placed: Placed) -> bool:
    return not isinstance(placed.piece, pieces.Polynomial) or bool(placed.piece.curvature.any())


def _moved_off(entrywise: list[Placed], cleared: Mask, slacks: Slacks) -> list[Placed]:
    """The pieces, with those on the `cleared` entries on one copy of each such entry."""
    if not cleared.any():
        return entrywise
    owners = np.full(cleared.size, -1)
    for placed in entrywise:
        owners[placed.piece.columns] = np.maximum(owners[placed.piece.columns], placed.owner)
    target = np.arange(cleared.size)
    target[cleared] = slacks.copies(np.flatnonzero(cleared), owners[cleared])
    result = []
    for placed in entrywise:
        piece = placed.piece
        moves = cleared[piece.columns] & _is_nonlinear(placed)
        if not moves.all():
            result.append(replace(placed, piece=subset(piece, ~moves)))
        if moves.any():
            moved = subset(piece, moves)
            result.append(replace(placed, piece=replace(moved, columns=target[moved.columns])))
    return result
