"""A progress bar that stays out of sight unless the work is long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress_bar(
    total: int | None, label: str, enabled: bool, delay: float = 5.0
) -> Iterator[Callable[[int], object]]:
    """Yield the function that advances the bar."""
    if not enabled:  # even a disabled bar would be a noticeable part of a small fit
        yield lambda _: None
        return
    with tqdm(total=total, desc=label, delay=delay, leave=False, file=sys.stderr) as bar:
        yield bar.update
