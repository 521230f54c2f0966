"""Moved to `blocks.py`."""

from musejax._driver.blocks import Finished, Pool

__all__ = ["Finished", "Pool"]
