"""Tables for notebooks show users' text as text."""

from xml.etree import ElementTree

from hypothesis import given
from hypothesis import strategies as st

from mvi_cvx._output.table import html_table

TEXT = st.text("<>&\"'$/ab; ", min_size=1)


@given(TEXT, TEXT, TEXT)
def test_any_text_comes_back_unchanged(caption, heading, name):
    table = ElementTree.fromstring(html_table([heading, "x"], [[name, 1 / 3], [None, 2]], caption))
    cells = ["".join(cell.itertext()) for cell in table.iter() if cell.tag in ("th", "td")]
    assert cells == [heading, "x", name, "0.333333", "-", "2"]
    assert "".join(table.find("caption").itertext()) == caption
