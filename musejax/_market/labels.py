"""Series and DataFrames are matched by label. pandas is recognised, and never imported.

The assets are in the order of `spot`, which is also how plain lists are read and what your own
payoff sees. If `spot` has no labels, the model's first labelled argument sets the order, or else
`weights`. This covers every per-asset argument, both axes of `corr`, the columns of curves,
dividends and `past`, a barrier's levels, a contract's `memory`, a state passed to `given`, and
`sensitivity`'s `at`.

Numbers that go by date may be indexed by their dates, in any order: a curve's values, coupons,
accruals, notionals, call prices and `past`. These are errors:

- labels that are missing, extra or repeated;
- a plain list among labelled arguments whose orders differ, when `spot` has no labels;
- a table whose index is not its dates, the index of those dates, or 0, 1, 2, ...;
- a list of Series, in place of a DataFrame;
- a Series indexed by dates or by float tenors, in place of a number or a `Curve`;
- a Series or DataFrame as a field of your own `Payoff` or `Model`: order it, and pass an array.
"""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from musejax._base.checks import Array, brief
from musejax._base.pytree import Frozen, State

Labels = tuple[Hashable, ...] | None


class Labelled(Frozen):
    """A model or payoff. One that reads pandas inputs keeps their order in a field `_labels`."""

    @property
    def _order(self) -> Labels:
        return getattr(self, "_labels", None)


def row_labels(value: Any) -> Labels:
    """The index of a Series or DataFrame."""
    return tuple(value.index) if hasattr(value, "iloc") else None


def asset_labels(value: Any) -> Labels:
    """The labels of the last axis: the index of a Series or the columns of a DataFrame."""
    if not hasattr(value, "iloc"):
        return None
    return tuple(value.columns if value.ndim == 2 else value.index)


def common_order(inputs: dict[str, Labels]) -> Labels:
    """The order of the assets, from the labels of each input that has one entry per asset."""
    labelled = {name: labels for name, labels in inputs.items() if labels is not None}
    plain = [name for name in inputs if name not in labelled]
    order = next(iter(labelled.values()), None)
    if plain and "spot" not in labelled and len(set(labelled.values())) > 1:
        raise ValueError(
            f"{plain[0]} has no labels, and those of {' and '.join(labelled)} disagree: "
            f"label {plain[0]} too, or give all the same order"
        )
    return order


def state_in_order(name: str, x: State, order: Labels) -> State:
    """With each pandas leaf as an array in the order of the assets."""

    def in_order(leaf: object) -> object:
        labels = asset_labels(leaf)
        return align(name, np.asarray(leaf), labels, order) if labels else leaf

    return jax.tree.map(in_order, x)


def align(name: str, values: Array, labels: Labels, order: Labels, axis: int = -1) -> Array:
    """`values` with one axis rearranged from `labels` to `order`, if both are known."""
    if labels is None or order is None:
        return values
    position = {label: i for i, label in enumerate(labels)}
    if len(position) < len(labels):
        raise ValueError(f"{name} repeats a label in {brief(list(labels))}: give each its own")
    if set(labels) != set(order):
        raise ValueError(
            f"{name} is labelled {brief(list(labels))} but the others are {brief(list(order))}: "
            "pass the same labels, in any order"
        )
    return values.take(np.array([position[label] for label in order]), axis=axis)
