"""Checks, pytrees and compilation: what every layer uses."""
