"""Reading a page's code and the output that it states.

A `text` block that comes right after a `python` block is what that code prints. White space does
not count, `...` stands for anything, and a number must agree to the last digit that the page shows.
"""

import re
from decimal import Decimal
from functools import cache

_BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\s*^```text\n(.*?)^```)?", re.S | re.M)
_NUMBER = re.compile(r"-?\d+(?:\.(?!\.\.)\d*)?(?:e[-+]?\d+)?")
_TOKEN = re.compile(rf"\.\.\.|-{{2,}}|{_NUMBER.pattern}|\w+|\S")
# A number shown without decimals is exact, but for the solver's error.
_WHOLE = 1e-6


def blocks(page):
    """(code, its stated output or "") for each Python block."""
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def agrees(stated, printed):
    wanted, got = _TOKEN.findall(stated), _TOKEN.findall(printed)

    @cache
    def rest_agrees(i, j):
        while i < len(wanted) and wanted[i] != "...":
            if j == len(got) or not _same(wanted[i], got[j]):
                return False
            i, j = i + 1, j + 1
        if i == len(wanted):
            return j == len(got)
        return any(rest_agrees(i + 1, k) for k in range(j, len(got) + 1))

    return rest_agrees(0, 0)


def _same(stated, printed):
    if _NUMBER.fullmatch(stated) and _NUMBER.fullmatch(printed):
        place = Decimal(stated).as_tuple().exponent
        slack = Decimal(5).scaleb(place - 1) if place or "e" in stated else _WHOLE
        return abs(Decimal(stated) - Decimal(printed)) <= slack
    # A table's rules are as long as its widest cell.
    return stated == printed or (stated.startswith("--") and printed.startswith("--"))
