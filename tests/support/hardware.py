"""An accelerator's form of the programs, in sizes that a CPU can run."""

from unittest import mock

import jax
import pytest

from musejax._base import hardware

_CARD = hardware.accelerator(2**26)
SMALL = _CARD._replace(options=_CARD.options + hardware.CPU.options, training_paths=2**12)

cpu_only = pytest.mark.skipif(jax.default_backend() != "cpu", reason="it is about CPU devices")


def as_accelerator(kind=SMALL):
    return mock.patch.object(hardware, "hardware_of", lambda device: kind)
