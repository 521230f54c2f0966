"""Read a guide back from its arrays, as a checkpoint or `Guide.save` holds them.

A saved guide is JSON, with `"format": "musejax guide"`, a `version` and a `sha256` of its
`content`. `content.arrays` holds the arrays by their dotted names, with no pickle, and
`content.functions` says which of `features`, `continuation` and `policy` must be passed again.

Version 1 numbered a grid's modes in another way, and is converted here. Versions 1 and 2 also hold
audits for other problems and the law of an audit's level, which are not read. They have a shorter
`Origin`.
"""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from musejax._base import files
from musejax._base.records import Malformed
from musejax._estimator.drift import Mixture
from musejax._guides.family import Values, fields
from musejax._guides.fit import FAMILIES, checked_options
from musejax._guides.grid.modes import Modes
from musejax._guides.guide import Guide
from musejax._guides.inputs import FeatureMap
from musejax._guides.knock_out import Barriers, KnockOut
from musejax._guides.origin import Origin, Signature
from musejax._guides.plan import AuditPlan
from musejax._problem.user import UserFunction


def load_guide(
    path: str | os.PathLike[str],
    *,
    features: UserFunction | None = None,
    continuation: UserFunction | None = None,
    policy: UserFunction | None = None,
) -> Guide:
    """Read the guide that `guide.save(path)` wrote, in this release or an earlier one.

    The file holds numbers only, and runs no code. One that is damaged, or that a later release
    wrote in a newer form, is refused with a `ValueError`.

    Args:
        path: the file.
        features: the function that `fit_guide` was given under this name, if any.
        continuation: likewise.
        policy: likewise.

    Returns:
        The guide, which gives the same draws as the one that was saved.

    Examples:
        >>> guide = mj.load_guide("max-call.guide")
        >>> mj.estimate(option, key=0, n=10**5, method=mj.Guided(guide=guide))
    """
    passed = {"features": features, "continuation": continuation, "policy": policy}
    _, features, continuation = checked_options(None, features, continuation, policy)
    file = files.SealedFile("path", path, files.GUIDE)

    def read(content: dict[str, Any]) -> Guide:
        needed = content["functions"]
        if not isinstance(needed, list):
            raise Malformed("functions is not of the right type")
        for name, given in passed.items():
            if (name in needed) != (given is not None):
                raise ValueError(
                    f"{file.name} was fitted with {name}: pass the same function as {name}="
                    if name in needed
                    else f"{file.name} was fitted without {name}: leave {name} out"
                )
        return from_arrays(files.decoded(content["arrays"])).with_functions(features, continuation)

    guide = file.read(read)
    guide.check_plan(file.name)
    return guide


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Guide:
    """The inverse of `Guide.to_arrays`, without the user's functions."""
    try:
        return _assembled(arrays)
    except (TypeError, IndexError) as error:
        raise Malformed(f"its arrays do not make a guide: {error}") from None


def _assembled(arrays: Mapping[str, np.ndarray]) -> Guide:
    def read(kind: Any, at: str, **parts: object) -> Any:
        return kind(**fields(kind, arrays, f"{at}."), **parts)

    def optional(kind: Any, at: str, **parts: object) -> Any:
        return read(kind, at, **parts) if under(f"{at}.") else None

    def under(at: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(at): x for name, x in arrays.items() if name.startswith(at)}

    if "values.basis.modes.stride" in arrays:
        arrays = _with_hashed_modes(arrays)
    bases = (family.basis.stored_in(under("values.basis.")) for family in FAMILIES)
    basis = next(filter(None, bases), None)
    if basis is None:
        raise Malformed("values.basis is of no known family")
    knock_out = optional(KnockOut, "ending", barriers=optional(Barriers, "ending.edges"))
    coarser = sorted({name.partition(".")[0] for name in under("coarser.")})
    return Guide(
        values=read(Values, "values", basis=basis),
        audits=read(AuditPlan, "audits"),
        mixture=read(Mixture, "mixture"),
        start=arrays["start"],
        feature_map=FeatureMap(None, arrays["side"], knock_out, arrays.get("has_arms")),
        own_continuation=None,
        origin=optional(Origin, "origin"),
        shape=Signature._make(map(str, read(Signature, "shape"))),
        coarser=tuple(_assembled(under(f"coarser.{which}.")) for which in coarser),
    )


def _with_hashed_modes(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 1 numbered modes by their places on a lattice, with an action as the last number."""
    at = "values.basis.modes."
    old = {name.removeprefix(at): x[-1] for name, x in arrays.items() if name.startswith(at)}
    new = {name: x for name, x in arrays.items() if not name.startswith(at)}
    actions = re.search(r"(\d+) actions", str(arrays["shape.horizon"]))
    ways = int(actions[1]) if actions else 1
    rows = arrays["values.coefficients"]
    table = old["table"]
    counted = ~old["free"] & (np.arange(len(table)) < len(table) - (ways > 1))
    modes = Modes.of([table * counted[:, None]] * len(rows), counted)
    if modes is None or rows.shape[-1] % table.shape[1]:
        raise Malformed("values.basis.modes does not fit the coefficients")
    states = np.tile(modes.table[0, :, : modes.used[0]], ways)
    states[-1] += np.arange(ways).repeat(modes.used[0])
    places = np.round((states.T - old["low"]) / old["step"]).clip(0, old["count"] - 1)
    rows = rows.reshape(*rows.shape[:2], table.shape[1], -1)
    rows = rows[:, :, (places @ (old["stride"] * ~old["free"])).astype(int)]
    new |= {at + name: x for name, x in modes._asdict().items()}
    new["values.basis.free"] = np.tile(np.flatnonzero(old["free"]), (len(rows), 1))
    new["values.basis.points"] = np.full((len(rows), 1), rows.shape[-1])
    return new | {"values.coefficients": rows.reshape(*rows.shape[:2], -1)}
