"""Moved to `task.py`."""

from musejax._driver.task import block_size

__all__ = ["block_size"]
