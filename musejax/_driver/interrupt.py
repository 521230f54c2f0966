"""Moved to `run.py`."""

from musejax._driver.run import Interrupted

__all__ = ["Interrupted"]
