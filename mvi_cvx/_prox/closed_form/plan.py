"""Which items get which closed form, and which are left for the conic path."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import distinct
from mvi_cvx._prox.closed_form.coupled import first_match
from mvi_cvx._prox.closed_form.coupled.form import CoupledBlock, CoupledForm, FactorCache
from mvi_cvx._prox.closed_form.item import ReadItem
from mvi_cvx._prox.closed_form.pieces import Coupling, NoClosedForm
from mvi_cvx._prox.closed_form.separable.profile import Profile
from mvi_cvx._types import Indices

Obstacles: TypeAlias = dict[ReadItem, str | ReadItem]
#: The columns that an item mentions. An auxiliary variable counts as a negative one.
Support: TypeAlias = Callable[[Any], Indices]

# A reason lists this many, to stay on a few lines.
_MOST_CAUSES = 3
# With this fraction of the entries on the conic path, the rest add little to its cost.
_MOSTLY = 0.9


@dataclass
class ProxPlan:
    """`profile` and `forms` cover the items in `closed`; those in `rest` go to the conic path."""

    profile: Profile
    forms: list[CoupledForm]
    closed: list[ReadItem]
    rest: list[ReadItem]
    #: The coordinates of `rest`, sorted.
    coordinates: Indices
    #: Why each of the items that forced the conic path has no closed form.
    #: An item stands for "it overlaps that item", whose text is slow to make and seldom read.
    obstacles: Obstacles

    def emptiness(self) -> str:
        """Why no point is feasible; empty if the closed forms see no such cause."""
        for item in self.closed:
            if any(isinstance(piece, pieces.Impossible) for piece in item.pieces):
                return f"No point satisfies {item}."
        if self.profile.empty.any():
            entry = int(self.profile.empty.argmax())
            return f"The bounds and the domain of g leave no value for entry {entry} of x."
        for form in self.forms:
            if form.is_empty():
                return f"The constraints describe an empty {form.name}."
        return ""

    def reason(self) -> str:
        causes = [
            f"{item}: {why if isinstance(why, str) else f'it overlaps {why}'}"
            for item, why in list(self.obstacles.items())[:_MOST_CAUSES]
        ]
        if len(self.obstacles) > _MOST_CAUSES:
            causes.append(f"and {len(self.obstacles) - _MOST_CAUSES} more")
        size, left = self.profile.size, self.coordinates.size
        if left == size:
            return f"Conic path, because of {'; '.join(causes)}."
        closed = ", ".join(self._names()) or "identity"
        if not self.rest:
            return f"Closed form: {closed}."
        return (
            f"Closed form for {size - left} of {size} entries: {closed}. "
            f"Conic path for the other {left}, because of {'; '.join(causes)}."
        )

    def _names(self) -> list[str]:
        profile, barriers = self.profile, self.profile.barriers
        own = ~profile.delegated
        own[self.coordinates] = False
        kinks = [p for item in self.closed for p in item.pieces if isinstance(p, pieces.Kinks)]
        even = {bool((piece.left == -piece.right).all()) for piece in kinks}
        present = {
            "l1": True in even,
            "hinge": False in even,
            "Huber": profile.hubers is not None,
            "entropy": barriers is not None and barriers.entropy.any(),
            "log barrier": barriers is not None and not barriers.entropy.all(),
            "squares": profile.curvature.any(),
            "linear term": not kinks and not profile.curvature.any() and profile.slope.any(),
            "box": (own & (np.isfinite(profile.lower) | np.isfinite(profile.upper))).any(),
        }
        names = [form.name for form in self.forms] + [name for name in present if present[name]]
        return list(dict.fromkeys(names))


def make_plan(
    size: int, items: Sequence[ReadItem], support: Support, factors: FactorCache
) -> ProxPlan:
    obstacles: Obstacles = {item: item.obstacle for item in items if item.obstacle}
    rest: list[ReadItem] = []
    coordinates = np.empty(0, dtype=np.intp)
    while True:
        if obstacles:
            rest, coordinates = _entangled(size, items, obstacles, support)
        if coordinates.size == size:
            return ProxPlan(Profile(size, ()), [], [], rest, coordinates, obstacles)
        left = set(rest)
        closed = [item for item in items if item not in left]
        entrywise = (p for item in closed for p in item.pieces if not isinstance(p, Coupling))
        profile = Profile(size, entrywise)
        forms, failures = _apply_rules(closed, profile, factors)
        if not failures:
            factors.forget_unused()
            return ProxPlan(profile, forms, closed, rest, coordinates, obstacles)
        obstacles |= failures


def _apply_rules(
    items: list[ReadItem], profile: Profile, factors: FactorCache
) -> tuple[list[CoupledForm], Obstacles]:
    failures: Obstacles = {}
    if profile.crowded.any():
        for item in items:
            for piece in item.pieces:
                if isinstance(piece, pieces.Barriers | pieces.Hubers) and (
                    profile.crowded[piece.columns].any()
                ):
                    failures[item] = "its entries carry several terms of this kind"
    owned = [(item, p) for item in items for p in item.pieces if isinstance(p, Coupling)]
    blocks = defaultdict(list)
    labels = _components([piece.columns.ravel() for _, piece in owned])
    for label, pair in zip(labels, owned, strict=True):
        blocks[label].append(pair)
    forms = []
    for members in blocks.values():
        block = CoupledBlock([piece for _, piece in members], profile, factors)
        first, *others = dict.fromkeys(item for item, _ in members)
        try:
            if (found := first_match(block)) is None:
                failures[first] = others[0] if others else "its rows or groups overlap"
            forms += found or []
        except NoClosedForm as obstacle:
            failures[first] = str(obstacle)
    return forms, failures


def _components(supports: Sequence[Indices]) -> list[int]:
    """A label for each set of columns; sets linked by shared columns get the same one."""
    count = len(supports)
    if count < 2:
        return [0] * count
    columns = np.concatenate(supports)
    if (negative := columns < 0).any():
        auxiliary = np.unique(columns[negative], return_inverse=True)[1]
        columns[negative] = max(columns.max(), 0) + 1 + auxiliary
    owner = np.arange(count).repeat([support.size for support in supports])
    last_owner = np.zeros(columns.max(initial=0) + 1, dtype=np.intp)
    last_owner[columns] = owner
    other = last_owner[columns]
    # A union-find, since SciPy's graphs cost more to set up than most models take to read.
    labels = list(range(count))

    def root(label: int) -> int:
        while labels[label] != label:
            labels[label] = labels[labels[label]]
            label = labels[label]
        return label

    for link in distinct((owner * count + other)[other != owner]).tolist():
        labels[root(link // count)] = root(link % count)
    return [root(label) for label in range(count)]


def _entangled(
    size: int, items: Sequence[ReadItem], obstacles: Obstacles, support: Support
) -> tuple[list[ReadItem], Indices]:
    """The items that share entries, directly or not, with one that has no closed form."""
    # Both paths read a variable's bounds for themselves, so those tie nothing together.
    linking = [item for item in items if item.role != "entries" or item in obstacles]
    supports = [support(item) for item in linking]
    labels = _components(supports)
    spoilt = {label for item, label in zip(linking, labels, strict=True) if item in obstacles}
    chosen = [k for k, label in enumerate(labels) if label in spoilt]
    taken = np.zeros(size, dtype=bool)
    for k in chosen:
        taken[supports[k][supports[k] >= 0]] = True
    # A few entries that nothing touches, such as a corner of an image, are not worth two paths.
    # And the conic path needs a coordinate to work on.
    if taken.all() or not taken.any() or (len(chosen) == len(linking) and taken.mean() > _MOSTLY):
        return list(items), np.arange(size)
    return [linking[k] for k in chosen], np.flatnonzero(taken)
