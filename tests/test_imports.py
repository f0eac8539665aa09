"""Imports point the way that data flows, and one package reads CVXPY's internals."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import mvi_cvx

ROOT = Path(mvi_cvx.__file__).parent
#: A folder imports only from itself and from the lines above its own.
LAYERS = [
    "_types _rounding _foreign _affine __version__",
    "_errors",
    "_progress _proximable _memory _runtime _output _layout",
    "_linalg",
    "_kkt _operator methods",
    "_prox",
    "_model",
    "_check",
    "_solve",
    "_sensitivity",
    # Nothing above this line sees CVXPY's objects.
    "_cvxpy _result",
    "_copies",
    "_route _public_prox _verify _sweep",
    "_questions",
    "_problem",
    "_games circuits problems",
    "markets torch _mcp _compare _paper",
    "_cli",
    "__init__ __main__",
]
RANKS = {name: rank for rank, line in enumerate(LAYERS) for name in line.split()}
NUMERICAL = {name for name, rank in RANKS.items() if RANKS["_linalg"] <= rank < RANKS["_cvxpy"]}
NUMERICAL |= {"_layout", "_progress"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = [
    (".".join(path.relative_to(ROOT).with_suffix("").parts), name)
    for path in ROOT.rglob("*.py")
    for name in imported(path)
]


def room(module):
    return module.partition(".")[0]


def test_imports_point_one_way():
    pairs = {(room(m), n.split(".")[1]) for m, n in IMPORTS if n.startswith("mvi_cvx.")}
    assert not [(own, other) for own, other in pairs if own != other and RANKS[other] >= RANKS[own]]


def test_the_numerical_core_does_not_know_cvxpy():
    assert not [(m, name) for m, name in IMPORTS if room(m) in NUMERICAL and room(name) == "cvxpy"]


def test_one_package_reads_the_internals_of_cvxpy():
    inside = [(m, name) for m, name in IMPORTS if room(name) == "cvxpy" and name.count(".") > 1]
    assert inside and not [(module, name) for module, name in inside if room(module) != "_cvxpy"]


def test_no_two_core_classes_share_a_name():
    core = {*NUMERICAL, "_cvxpy", "_linalg", "_sensitivity", "_sweep", "_games", "_verify"}
    names = Counter(
        node.name.lstrip("_")
        for folder in core
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_modules_import_each_other_in_a_circle():
    modules = {module.removesuffix(".__init__") for module, _ in IMPORTS}
    needs = {module: set() for module in modules}
    for module, name in IMPORTS:
        target = name.removeprefix("mvi_cvx.")
        while name.startswith("mvi_cvx.") and target:
            if target in modules:
                needs[module.removesuffix(".__init__")].add(target)
                break
            target = target.rpartition(".")[0]
    TopologicalSorter({key: found - {key} for key, found in needs.items()}).prepare()
