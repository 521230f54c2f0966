"""A former place of `network.py`."""

from musejax._guides.network.network import Slopes

__all__ = ["Slopes"]
