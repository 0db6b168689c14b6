"""The package's exceptions and warnings. Bad input raises a plain ``ValueError``."""

import os
import sys
import warnings


class IdentificationError(ValueError):
    """The instruments cannot identify the coefficients."""


class ConvergenceError(ValueError):
    """A solver found no solution, so there is no estimate to report."""


class IVQRWarning(UserWarning):
    """Base class of every warning that the package gives."""


class DataWarning(IVQRWarning):
    """A column was dropped, or the data are too thin or lumpy for the usual inference."""


class WeakInstrumentWarning(IVQRWarning):
    """The instruments are weak, so the usual intervals may mislead."""


class BandwidthWarning(IVQRWarning):
    """The equations could be solved only with more smoothing than was asked for."""


def warn(message: str, category: type[IVQRWarning]) -> None:
    """Give a warning that points at the user's line rather than at ours."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
