"""Ctrl-C without losing work."""

import signal
import threading
from typing import Any, Self


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a run. `result` holds the finished work, marked incomplete.

    That is a `Result`, or from `greeks` a `Greeks`. The exception is still a `KeyboardInterrupt`,
    so a loop or a notebook stops as its user meant it to.
    """

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return f"the finished work is in this exception's .result\n{self.result}"


class CtrlC:
    """Turns the first Ctrl-C into a flag. The second raises as usual."""

    def __init__(self) -> None:
        self.pressed = False
        # A handler of the caller's own is left alone, and only the main thread may set one.
        self._ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def __enter__(self) -> Self:
        if self._ours:
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, *error: object) -> None:
        if self._ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note(self, *signal_and_frame: object) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True
