"""Progress bars."""

import sys
from typing import Any


def progress_bar(shown: bool | None, total: int, label: str, done: int = 0) -> Any:
    """Returns a tqdm bar. With `shown=None` it appears on a terminal or in a notebook only."""
    from tqdm import tqdm

    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, initial=done, desc=label, disable=not shown, leave=False, miniters=0)
