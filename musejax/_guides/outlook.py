"""The former names of `inputs.py`."""

from musejax._guides.inputs import Lens, factors_of
from musejax._guides.inputs import inputs_at as outlook

__all__ = ["Lens", "factors_of", "outlook"]
