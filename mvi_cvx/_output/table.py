"""Tables, as plain text, as HTML for notebooks and as LaTeX."""

from collections.abc import Iterable, Sequence
from html import escape

_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
    | {"[": "{[}", "*": "{*}"}  # After a row's \\, these would be read as its options.
)


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, the rest to the right. None prints as a dash."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> str:
    """The same cells as `format_table`, for `_repr_html_`. All text is escaped."""
    title = f"<caption>{_html_text(caption)}</caption>" if caption else ""
    body = "".join(_html_row("td", row) for row in rows)
    return f"<table>{title}<thead>{_html_row('th', header)}</thead><tbody>{body}</tbody></table>"


def latex_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A `tabular` that needs no package. All text is escaped."""

    def line(cells: Sequence[object]) -> str:
        texts = ("--" if cell is None else str(cell).translate(_LATEX) for cell in cells)
        return " & ".join(texts) + r" \\"

    opening = r"\begin{tabular}{l" + "r" * (len(header) - 1) + "}"
    rule = r"\hline"
    body = [opening, rule, line(header), rule, *map(line, rows), rule, r"\end{tabular}"]
    return "\n".join(body) + "\n"


def _html_row(tag: str, values: Sequence[object]) -> str:
    cells = (
        f'<{tag} style="text-align: {"right" if column else "left"}">{_html_text(value)}</{tag}>'
        for column, value in enumerate(values)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _html_text(value: object) -> str:
    # Notebooks typeset what stands between two dollar signs, unless a tag separates them.
    return escape(_cell(value)).replace("$", "<span>$</span>")


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
