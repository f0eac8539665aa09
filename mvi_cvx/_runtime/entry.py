"""What every public function does, so that no way of ending it leaves a trace in the process."""

import gc
import inspect
import traceback
from collections.abc import Callable
from contextvars import copy_context
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

from mvi_cvx._errors import ProxError, TooLargeError
from mvi_cvx._foreign import as_number
from mvi_cvx._runtime.collector import resume_collector

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def is_rust_panic(error: BaseException) -> bool:
    """Clarabel's internal errors. Their class cannot be imported, and is not an `Exception`."""
    return type(error).__name__ == "PanicException"


def public_entry(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Reports a lack of memory and a Rust panic as the package's own errors.

    An option such as `tol` that is an array with no axes arrives as a Python number.

    Ctrl-C can also fall between a change and the `try` that would undo it. So the function runs on
    a copy of the context variables, which hold its deadline and NumPy's error state, and the cycle
    collector is started again in any case.
    """

    @wraps(function)
    def entry(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
        was_collecting = gc.isenabled()
        try:
            options = {name: as_number(value) for name, value in keywords.items()}
            return copy_context().run(cast(Any, function), *arguments, **options)
        except BaseException as error:
            if isinstance(error, MemoryError) and not isinstance(error, TooLargeError):
                traceback.clear_frames(error.__traceback__)  # They hold what was allocated.
                message = f"The model is too large for this machine. {error}"
                raise TooLargeError(message.strip()) from error
            if is_rust_panic(error):
                raise ProxError(f"The cone solver failed on these data: {error}") from error
            raise
        finally:
            if was_collecting:
                resume_collector()

    vars(entry)["is_public_entry"] = True
    return entry


def mark_public_methods(model: type) -> None:
    """Applies `public_entry` to the package's own public methods of a class, inherited or not."""
    for name in dir(model):
        method = inspect.getattr_static(model, name, None)
        is_public = not name.startswith("_") or name in ("__init__", "__call__")
        is_ours = inspect.isfunction(method) and method.__module__.startswith("mvi_cvx.")
        if is_public and is_ours and "is_public_entry" not in vars(method):
            setattr(model, name, public_entry(method))
