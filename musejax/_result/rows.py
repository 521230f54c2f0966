"""Moved to `summary.py`."""

from musejax._result.summary import Rows, summarised

__all__ = ["Rows", "summarised"]
