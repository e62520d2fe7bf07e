"""The progress bar."""

import sys
from typing import Any


def progress_bar(total: int, unit: str, shown: bool | None) -> Any:
    """Unless told otherwise, it shows only on a terminal or in a notebook."""
    from tqdm.auto import tqdm

    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=f" {unit}", disable=not shown, leave=False)
