"""An accelerator's form of the programs, in sizes that a CPU can run."""

from unittest import mock

from musejax._base import hardware

_CARD = hardware.accelerator(2**26)
SMALL = _CARD._replace(options=_CARD.options + hardware.CPU.options, training_paths=2**12)


def as_accelerator(kind=SMALL):
    return mock.patch.object(hardware, "hardware_of", lambda device: kind)
