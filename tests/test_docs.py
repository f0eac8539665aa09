"""The README, the pages and the examples run, print what they state, and link somewhere."""

import inspect
import re
import runpy
import sys
from dataclasses import fields
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

import mvi_cvx as mvi
from tests.pages import agrees, blocks

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_a_pages_code_prints_what_it_states(page, capsys, monkeypatch):
    module = ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for code, stated in blocks(page):
        exec(compile(code, page.name, "exec"), vars(module))
        printed = capsys.readouterr().out
        assert agrees(stated, printed), f"{code}\nprints\n{printed}\nnot\n{stated}"


@pytest.mark.parametrize(
    ("stated", "verdict"),
    [
        ("solved [2. -0.333] 1.2e-9 s", True),
        ("solved [ 2 -0.33 ] ... s", True),
        ("... 1e-9 ...", True),
        ("solved [2. -0.334] ...", False),
        ("solved [2. 0.333] ...", False),
        ("solved [2. 0] ...", False),
        ("stalled ...", False),
        ("solved [2. -0.333]", False),
        ("... 1.3e-9 s", False),
        ("", False),
    ],
)
def test_figures_are_held_to_the_digits_shown(stated, verdict):
    assert agrees(stated, "solved [ 2.00000001 -0.33333333]\n1.23e-09 s") is verdict


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_the_demo_shows_its_three_uses_on_a_screen(capsys):
    recipe = (ROOT / "Makefile").read_text().split("\ndemo:")[1].split("\n\n")[0]
    for script in re.findall(r"examples/\w+\.py", recipe):
        runpy.run_path(str(ROOT / script))
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) <= 40
    example = "... by RIPCM ... solved on the cvxpy prox ... Mx + d = [1.000000 1.000000]"
    assert agrees(f"{example} ... around 0: verified ... CVXPY ...", printed)
    assert [printed.count(figure) for figure in ("36.932511", "10.403848", "27.928565")] == [2] * 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_find_their_heading(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text(encoding="utf-8")):
        text = (page.parent / name if name else page).read_text(encoding="utf-8")
        headings = [re.sub(r"[^\w -]", "", each) for each in re.findall(r"(?m)^#+ (.*)", text)]
        assert anchor in [each.lower().replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text(encoding="utf-8").split("## Documentation")[1]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table] == []


@pytest.mark.parametrize(
    "function",
    [mvi.Problem, mvi.Affine, mvi.Problem.solve, mvi.Problem.sweep, mvi.compare],
    ids=lambda function: function.__name__,
)
def test_a_signature_stands_in_the_pages_as_it_is(function):
    signature = inspect.signature(function)
    shown = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = f"`{function.__name__}{inspect.Signature(shown)}`".replace("'", '"').replace("e-0", "e-")
    assert any(text in page.read_text(encoding="utf-8") for page in PAGES), text


def test_the_reference_has_every_export_field_and_status():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    members = [*dir(mvi.Problem), *dir(mvi.Result), *(f.name for f in fields(mvi.Result))]
    names = [*mvi.__all__, *(name for name in members if name[0] != "_"), *mvi.Status]
    assert [name for name in names if not re.search(rf'`"?{name}\b', text)] == []
