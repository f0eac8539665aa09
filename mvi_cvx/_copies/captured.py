"""Functions that read CVXPY objects, made to travel with them.

Pickle sends a function by name and `deepcopy` shares it. Either way it would go on reading the
original parameter while g and the constraints read the copy, and the answers would be wrong.
"""

import copy
import dataclasses
import dis
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cvxpy as cp

# How many containers and attributes deep to look; beyond that lies the rest of the program.
_DEPTH = 7
_PLAIN = frozenset({int, float, bool, str, bytes, type(None)})
_CVXPY = (cp.Expression, cp.Constraint, cp.Minimize, cp.Maximize, cp.Problem)
_DEFAULTS = ("__defaults__", "__kwdefaults__")


class Captured:
    """`function`, with some of its global, enclosed and default values replaced by `values`."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function
        self.values: dict[str, Any] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._bound(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "values": self.values}

    @cached_property
    def _bound(self) -> FunctionType:
        function, values = self.function, self.values
        code = function.__code__
        cells = tuple(
            CellType(values[name]) if name in values else cell
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
        )
        scope = {name: value for name, value in values.items() if name not in code.co_freevars}
        bound = FunctionType(code, function.__globals__ | scope, function.__name__, None, cells)
        for name in _DEFAULTS:
            setattr(bound, name, values.get(name, getattr(function, name)))
        return bound


def capture(value: Any, known: dict[int, Captured] | None = None) -> Any:
    """`value`, with a `Captured` for each function in it that reads CVXPY objects."""
    known = {} if known is None else known
    if isinstance(value, FunctionType):
        if id(value) not in known:
            read = {name: each for name, each in _reads(value).items() if _reaches_cvxpy(each)}
            if not read:
                return value
            captured = known[id(value)] = Captured(value)
            captured.values = {name: capture(each, known) for name, each in read.items()}
        return known[id(value)]
    if type(value) is partial:
        return partial(capture(value.func, known), *value.args, **value.keywords)
    parts = _parts(value)
    changed = {key: new for key, old in parts.items() if (new := capture(old, known)) is not old}
    if not changed:
        return value
    if type(value) is dict:
        return value | changed
    if type(value) in (list, tuple):
        return type(value)((parts | changed).values())
    record = copy.copy(value)
    for name, part in changed.items():
        object.__setattr__(record, name, part)
    return record


def cvxpy_objects(root: Any, through_functions: bool = False) -> Iterator[Any]:
    """The expressions, constraints and objectives that `root` holds, and all their parts."""
    pending, seen = deque([(root, 0)]), {}
    while pending:
        value, depth = pending.popleft()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, _CVXPY):
            yield value
            depth = 0
        if depth < _DEPTH:
            inner = _contents(value, through_functions)
            pending.extend((each, depth + 1) for each in inner if type(each) not in _PLAIN)


def _reaches_cvxpy(value: Any) -> bool:
    return next(cvxpy_objects(value, through_functions=True), None) is not None


def _parts(value: Any) -> dict[Any, Any]:
    """The parts of the containers that `capture` can rebuild."""
    if type(value) is dict:
        return value
    if type(value) in (list, tuple):
        return dict(enumerate(value))
    # A mutable record may be shared, or hold the model itself, so it must keep its identity.
    if dataclasses.is_dataclass(value) and type(value).__setattr__ is not object.__setattr__:
        fields = () if isinstance(value, type) else dataclasses.fields(value)
        return {field.name: getattr(value, field.name) for field in fields}
    return {}


def _contents(value: Any, through_functions: bool) -> Any:
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, FunctionType):
        return _reads(value).values() if through_functions else ()
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, type | ModuleType):
        return ()
    return list(getattr(value, "__dict__", {}).values())


def _reads(function: FunctionType) -> dict[str, Any]:
    """The global, enclosed and default values that a function can see, by name."""
    code, scope = function.__code__, function.__globals__
    values = {name: scope[name] for name in _global_names(code) if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is still empty.
            values[name] = cell.cell_contents
    return values | {name: getattr(function, name) for name in _DEFAULTS}


@lru_cache(maxsize=256)
def _global_names(code: CodeType) -> list[str]:
    loads = (each for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    nested = (each for each in code.co_consts if isinstance(each, CodeType))
    return [load.argval for load in loads] + [
        name for each in nested for name in _global_names(each)
    ]
