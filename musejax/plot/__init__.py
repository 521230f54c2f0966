"""Figures of results, draws and stopping rules. They need matplotlib: the `plot` extra.

Each function draws on the axes it is given, or on a new figure, and returns the axes.
"""

from musejax.plot._decisions import exercise_region, policy
from musejax.plot._runs import by_level, device_times, running_mean, tuning

__all__ = ["by_level", "device_times", "exercise_region", "policy", "running_mean", "tuning"]
