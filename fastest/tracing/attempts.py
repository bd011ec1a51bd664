"""The ways to trace a function, which are tried in turn, and the reason to give if none works."""

import dis
import linecache
import traceback
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

import numpy as np

from fastest.tracing.patch_globals import LIBRARIES, patched
from fastest.tracing.tape import Tape, Untraceable, current
from fastest.tracing.tracers import Operation

Result = TypeVar("Result")


Way = tuple[bool, bool, bool]  # the arguments of a `Tape`
# Without patches, a function can hand the arrays that it makes of constants to any library.
WAYS = (True, False, False), (False, False, False), (True, False, True), (True, True, False), (True, True, True)


def prepared(function: Operation) -> Operation:
    """The function as the current trace calls it."""
    return patched(function) if (tape := current.get()) is not None and tape.patches else function


class Invalid(Exception):
    """A fault of the function that tracing has found, and that Python would meet too. It holds the error to raise."""


def _is_users(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] not in LIBRARIES | {"fastest"}


def is_deliberate(error: Exception) -> bool:
    """Whether it comes from a `raise` in the user's code, and so not from a function that refuses stand-ins."""
    last = error.__traceback__
    assert last
    while last.tb_next:
        last = last.tb_next
    return _is_users(last.tb_frame) and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def users_line(error: BaseException) -> str:
    """Where the user's own code was when this was raised, as " at line 3 of filters.py, `x = a @ b`"."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = frame.f_code.co_filename
        if _is_users(frame):
            text = linecache.getline(file, number).strip()
            return f" at line {number} of {file}" + f", `{text:.100}`" * bool(text)
    return ""


def first_that_works(attempt: Callable[[Tape], Result], known: Way = WAYS[0]) -> Result:
    """The result of `attempt`, in the `known` way or another. The reason for a failure is that of the usual way."""
    reasons: dict[Way, Untraceable] = {}
    for way in dict.fromkeys([known, *WAYS]):
        tape = Tape(*way)
        try:
            with np.errstate(all="ignore"):
                return attempt(tape)
        except Invalid as invalid:
            raise invalid.args[0] from None
        except Exception as error:
            cause = tape.refusal or error
            text = (
                cause if isinstance(cause, Untraceable) else f"tracing it raised {type(cause).__name__}: {cause!s:.200}"
            )
            reasons[way] = Untraceable(text)
            reasons[way].line, reasons[way].__cause__ = users_line(cause), error
    raise reasons[WAYS[0]]
