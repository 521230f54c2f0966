"""Moved to `rows.py`."""

from musejax._base.rows import leaders

__all__ = ["leaders"]
