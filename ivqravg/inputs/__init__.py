"""Files, formulas and columns, ending in one validated ``Design``."""

from ivqravg import errors


def warn(message: str) -> None:
    """Every warning about an input is a ``DataWarning``."""
    errors.warn(message, errors.DataWarning)
