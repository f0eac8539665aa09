"""What the paper ran and reported, and our choices where it is silent."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mvi_cvx import problems
from mvi_cvx._types import Array
from mvi_cvx.methods import PCM, RIPCM, InertialExtragradient, InertialPCM, Kim, Mainge, Method

SIZES = (20, 50, 100)
EXAMPLES = ("4.1", "4.2", "4.3")
PAPER_METHODS = ("Alg 3.3", "Kim", "Jol*", "Mainge", "Dong")
DEFAULT = "auto"
# Relative to the resolvent's move, so far below what could change a count.
_RESOLVENT_ACCURACY = 1e-6

#: The iterations in the paper's Tables 1 to 3, in the order of `PAPER_METHODS`.
PUBLISHED = {
    ("4.1", 20): (90, 120, 155, 270, 290),
    ("4.1", 50): (78, 85, 139, 150, 200),
    ("4.1", 100): (89, 101, 145, 170, 250),
    ("4.2", 20): (160, 190, 255, 400, 1030),
    ("4.2", 50): (75, 100, 220, 400, 1400),
    ("4.2", 100): (140, 220, 300, 353, 450),
    ("4.3", 20): (35, 46, 62, 100, 110),
    ("4.3", 50): (50, 55, 110, 115, 210),
    ("4.3", 100): (47, 65, 105, 115, 124),
}


class Instance(NamedTuple):
    reference: problems.Reference
    #: The paper's λ = 0.99 / (2 ρ(B)).
    step: float
    #: Draws a start in C.
    draw: Callable[[np.random.Generator], Array]


def instance(example: str, n: int, seed: int) -> Instance:
    """Only Example 4.3 has a B. We take B = MᵀM in 4.1, and in 4.2 the I of its g = xᵀx."""
    if example == "4.1":
        reference = problems.example_4_1(n)
        M, d = np.asarray(reference.data["M"]), reference.data["d"]

        def inside(rng: np.random.Generator) -> Array:
            x = rng.standard_normal(n)
            return x + np.linalg.lstsq(M, rng.uniform(0, 1, 2) - d - M @ x)[0]

        return Instance(reference, _step(M @ M.T), inside)
    if example == "4.2":
        return Instance(problems.example_4_2(n), _step(np.eye(1)), lambda rng: rng.uniform(3, 5, n))
    reference = problems.example_4_3(n, seed)
    return Instance(reference, _step(reference.data["B"]), lambda rng: rng.standard_normal(n))


def _step(B: ArrayLike) -> float:
    return 0.99 / (2 * float(np.linalg.eigvalsh(np.asarray(B))[-1]))


def contenders(step: float) -> dict[str, Method]:
    """The paper's five methods at its parameters, then plain PCM and RIPCM's own defaults."""
    five = (
        RIPCM.paper(step=step),
        Kim(step=step, restart=False, accuracy=_RESOLVENT_ACCURACY),
        InertialExtragradient.paper(),
        Mainge.paper(step=step, accuracy=_RESOLVENT_ACCURACY),
        InertialPCM.paper(step=step),
    )
    ours = {"PCM": PCM(gamma=1.5, step=step), "ripcm": RIPCM()}
    return dict(zip(PAPER_METHODS, five, strict=True)) | ours


def ablations(step: float) -> dict[str, Method]:
    """Algorithm 3.3 with every subset of its three devices, each at the paper's value."""
    full = RIPCM.paper(step=step)
    variants: dict[str, Method] = {}
    for alpha, delta, theta in product((full.alpha, 0), (full.delta, 0), (full.theta, 1)):
        used = {"inertia": alpha, "corrections": delta, "relaxation": theta < 1}
        label = " + ".join(name for name, on in used.items() if on) or "none"
        variants[label] = replace(full, alpha=alpha, delta=delta, theta=theta, check=False)
    return variants
