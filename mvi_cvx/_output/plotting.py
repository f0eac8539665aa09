"""Access to matplotlib, which is optional."""

from collections.abc import Iterable, Sequence
from typing import Any

from mvi_cvx._types import Axes


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install this package with its `plot` extra."
        ) from error
    return plt


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new figure."""
    return ax if ax is not None else pyplot().subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")


def legend(ax: Axes, handles: Sequence[Any], labels: Iterable[str], **style: Any) -> None:
    """Users' labels as they are. Before version 3.10, matplotlib drops those that start with _."""
    texts = ax.legend(handles, ["label"] * len(handles), **style).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set_text(literal(label))
