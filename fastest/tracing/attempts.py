"""The ways to trace a function, which are tried in turn, and the reason to give if none works."""

import linecache
import traceback
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from fastest.tracing.patch_globals import LIBRARIES, patched
from fastest.tracing.tape import Tape, Untraceable
from fastest.tracing.tracers import Operation

Result = TypeVar("Result")


class Way(NamedTuple):
    patches: bool  # so the function's own arrays take tracers. Without, it can hand constant ones to any library
    branches_on_masks: bool = False

    def prepared(self, function: Operation) -> Operation:
        return patched(function) if self.patches else function


WAYS = Way(True), Way(False), Way(True, branches_on_masks=True)


class Invalid(Exception):
    """A fault of the function that tracing has found, and that Python would meet too. It holds the error to raise."""


def users_line(error: BaseException) -> str:
    """Where the user's own code was when this was raised, as " at line 3 of filters.py, `x = a @ b`"."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = frame.f_code.co_filename
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in LIBRARIES | {"fastest"}:
            text = linecache.getline(file, number).strip()
            return f" at line {number} of {file}" + f", `{text:.100}`" * bool(text)
    return ""


def first_that_works(attempt: Callable[[Way, Tape], Result], known: Way = WAYS[0]) -> Result:
    """The result of `attempt`, in the `known` way or another. The reason for a failure is that of the usual way."""
    reasons: dict[Way, Untraceable] = {}
    for way in dict.fromkeys([known, *WAYS]):
        tape = Tape(way.branches_on_masks)
        try:
            with np.errstate(all="ignore"):
                return attempt(way, tape)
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
