"""Progress bars, for those who are watching."""

import sys
from typing import Any

from musejax._base.checks import brief

BAR_AFTER = 1.0  # seconds of work


def checked_progress(progress: object) -> bool | None:
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress is {brief(progress)}: pass True, False or None")
    return progress


def new_bar(show: bool | None, **options: Any) -> Any:
    """A tqdm bar or None. Unless `show` says, long work has one in a terminal or a notebook."""
    if not (_has_audience() if show is None else show):
        return None
    from tqdm import tqdm  # A piped run starts sooner without it.

    return tqdm(leave=False, miniters=0, delay=BAR_AFTER if show is None else 0, **options)


def _has_audience() -> bool:
    stream = sys.stderr
    return stream is not None and (
        type(stream).__module__.startswith("ipykernel") or stream.isatty()
    )
