"""A frozen pytree whose generated constructor type checkers can see."""

from typing import dataclass_transform

from musejax._pytree import Frozen


@dataclass_transform(eq_default=False)
class Record(Frozen):
    """A subclass is built from its annotated fields, in order."""
