"""What the package tells its user: errors, warnings and progress.

Bad input raises a plain ``ValueError``.
"""

import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from typing import Any, NamedTuple

from tqdm import tqdm

_SILENT = ContextVar("silent", default=False)


class IdentificationError(ValueError):
    """The instruments cannot identify the coefficients."""


class ConvergenceError(ValueError):
    """A solver found no solution, so there is no estimate to report."""


class IVQRWarning(UserWarning):
    """Base class of every warning that the package gives."""


class DataWarning(IVQRWarning):
    """A column was dropped, or the data are too sparse or discrete for the usual inference."""


class WeakInstrumentWarning(IVQRWarning):
    """The instruments are weak, so the usual intervals may mislead."""


class BandwidthWarning(IVQRWarning):
    """The equations could be solved only with more smoothing than was asked for."""


class Severity(IntEnum):
    """What a diagnostic puts in question, the most severe first."""

    MODEL = 0
    ESTIMATE = 1
    ALL_ERRORS = 2
    SOME_ERRORS = 3


class Diagnostic(NamedTuple):
    """A reason not to trust a number. If it is about one quantile, ``tau=?`` marks the place."""

    severity: Severity
    message: str
    tau: float | None = None
    detail: str = ""  # what differs between quantiles
    category: type[IVQRWarning] = DataWarning


def merged(diagnostics: Iterable[Diagnostic]) -> dict[str, type[IVQRWarning]]:
    """One message of each kind, naming its quantiles. The most severe comes first."""
    kinds: dict[str, dict[float | None, Diagnostic]] = {}
    for each in sorted(diagnostics, key=lambda diagnostic: diagnostic.severity):
        kinds.setdefault(kind_of(each.message), {}).setdefault(each.tau, each)
    messages = {}
    for kind in kinds.values():
        first, *_ = found = [each for _, each in sorted(kind.items())]
        places = [f"{each.tau or 0:g}" for each in found]
        if len({each.detail for each in found}) > 1 and len(found) <= 5:
            places = [f"{each.tau:g} ({each.detail})" for each in found]
        elif first.detail and all(each.detail == first.detail for each in found):
            places[-1] += f" ({first.detail})"
        messages[first.message.replace("tau=?", f"tau={', '.join(places)}", 1)] = first.category
    return messages


def report(diagnostics: Iterable[Diagnostic]) -> None:
    for message, category in merged(diagnostics).items():
        warn(message, category)


def kind_of(message: str) -> str:
    """A message without its numbers."""
    return re.sub(r"-?\d[\d.,e+-]*", "", message)


def warn(message: str, category: type[IVQRWarning] = DataWarning) -> None:
    """Give a warning that points at the user's line rather than at ours."""
    if _SILENT.get():
        return
    package, level = os.path.dirname(__file__) + os.sep, 1
    for frame, _ in traceback.walk_stack(sys._getframe()):
        ours = frame.f_code.co_filename.startswith(package)
        if not ours and frame.f_globals.get("__name__") != "functools":
            break
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back our warnings in this thread alone, which ``catch_warnings`` cannot do."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    if len(quoted) > most:
        return f"{', '.join(quoted[:most])} and {len(quoted) - most} more"
    return ", ".join(quoted)


@contextmanager
def progress_bar(total: int | None, label: str, enabled: bool, delay: float = 5) -> Iterator[Any]:
    """Yield the function that advances the bar."""
    if not enabled:  # even a disabled bar would be a noticeable part of a small fit
        yield lambda _: None
        return
    with tqdm(total=total, desc=label, delay=delay, leave=False, file=sys.stderr) as bar:
        yield bar.update
