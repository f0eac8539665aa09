"""Every public name explains its arguments, has real types, and shows an example that runs."""

import doctest
import inspect
import pkgutil
import re
import typing
from dataclasses import is_dataclass
from enum import Enum
from functools import cached_property
from importlib import import_module

import matplotlib.pyplot as plt
import pytest

import mvi_cvx as mvi


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("mvi_cvx")


def hints_of(thing):
    """Some names are imported for type checkers only."""
    deferred = {"Axes": plt.Axes} | {each.__name__: each for each in EXPORTED}
    return typing.get_type_hints(thing, localns=deferred)


def is_record(thing):
    return inspect.isclass(thing) and (is_dataclass(thing) or hasattr(thing, "_fields"))


def functions(thing):
    """A function itself, or a class's public methods and properties, by name."""
    if not inspect.isclass(thing):
        return {thing.__name__: thing}
    found = {}
    for name, member in inspect.getmembers(thing):
        member = member.func if isinstance(member, cached_property) else member
        member = member.fget if isinstance(member, property) else member
        is_constructor = name == "__init__" and thing in EXPORTED and not is_record(thing)
        is_public = name[0] != "_" or name in ("__call__", "__getitem__") or is_constructor
        if is_public and inspect.isroutine(member) and is_ours(member):
            found[name] = member
    return found


def fields(thing):
    hints = hints_of(thing) if is_record(thing) else {}
    public = (name for name in hints if name[0] != "_")
    return {n: hints[n] for n in public if typing.get_origin(hints[n]) is not typing.ClassVar}


def parts(hint):
    """A type and all that it is made of; NumPy's own arguments are not ours to choose."""
    yield hint
    if not getattr(typing.get_origin(hint), "__module__", "").startswith("numpy"):
        for part in hint if isinstance(hint, list) else typing.get_args(hint):
            yield from parts(part)


def with_what_they_return(things):
    found = list(things)
    for thing in found:
        returned = [hints_of(f).get("return") for f in functions(thing).values()]
        for hint in [*returned, *(fields(thing).values() if thing not in EXPORTED else ())]:
            found += [
                p for p in parts(hint) if inspect.isclass(p) and is_ours(p) and p not in found
            ]
    return [thing for thing in found if thing.__name__ != "Axes"]


ROOMS = mvi, mvi.circuits, mvi.markets, mvi.methods, mvi.problems
EXPORTS = (getattr(room, name) for room in ROOMS for name in room.__all__)
EXPORTED = list(dict.fromkeys(each for each in EXPORTS if not inspect.ismodule(each)))
PUBLIC = with_what_they_return(EXPORTED)
MODULES = [
    import_module(module.name)
    for module in pkgutil.walk_packages(mvi.__path__, "mvi_cvx.")
    if not module.name.endswith(("__main__", ".torch"))
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


def each_of(things):
    return pytest.mark.parametrize("thing", things, ids=lambda thing: thing.__name__)


def own_text(thing):
    """What `help` shows above the methods. A record without a docstring gets its signature."""
    text = thing.__doc__ or ""
    return "" if text.startswith(f"{thing.__name__}(") else text


def unnamed(names, text):
    return [name for name in names if not re.search(rf"(?<!\w){name}(?!\w)", text)]


@each_of(PUBLIC)
def test_help_names_every_argument(thing):
    lineage = filter(is_ours, getattr(thing, "__mro__", [thing]))
    prose = re.sub(r"(?m)^\s*(>>>|\.\.\.) .*$", "", "\n".join(map(own_text, lineage)))
    members = [member.value for member in thing] if isinstance(thing, type(Enum)) else []
    missing = unnamed([*fields(thing), *members], prose)
    for name, function in functions(thing).items():
        arguments = [each for each in inspect.signature(function).parameters if each != "self"]
        if name != "__getitem__":
            text = f"{prose}\n{inspect.getdoc(function) or ''}"
            missing += [f"{name}({argument})" for argument in unnamed(arguments, text)]
    assert own_text(thing) and not missing


@each_of([thing for thing in PUBLIC if thing in EXPORTED or not hasattr(thing, "_fields")])
def test_help_has_an_example(thing):
    assert ">>> " in own_text(thing)


@each_of(PUBLIC)
def test_signatures_have_real_types(thing):
    hints = fields(thing)
    for name, function in functions(thing).items():
        hints |= {f"{name}: {key}": hint for key, hint in hints_of(function).items()}
    assert not [name for name, hint in hints.items() if any(p is typing.Any for p in parts(hint))]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.removeprefix("mvi_cvx."))
def test_an_example_prints_what_it_states(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed = runner.run(example, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
