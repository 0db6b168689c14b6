"""A progress bar that stays out of sight unless the work is long."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int, label: str, enabled: bool, delay: float = 5.0) -> Any:
    return tqdm(
        total=total, desc=label, disable=not enabled, delay=delay, leave=False, file=sys.stderr
    )
