"""Progress bars: on standard error, only for long work, and only where someone is watching."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(description: str, total: float | None = None, **options: object) -> "tqdm":
    """A tqdm bar, to be used as a context manager."""
    in_notebook = "ipykernel" in sys.modules
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    # The text bar also works in notebooks, and needs no widget package there.
    from tqdm import tqdm

    return tqdm(
        desc=description, total=total, disable=not watched, delay=1.0, leave=False, **options
    )
