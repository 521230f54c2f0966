"""A former place of `network.py`."""

from musejax._guides.network.network import Scales

__all__ = ["Scales"]
