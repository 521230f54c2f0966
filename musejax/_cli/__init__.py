"""The `musejax` command."""

from musejax._cli.commands import main

__all__ = ["main"]
