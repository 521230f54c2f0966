"""Read a guide back from its arrays, as a checkpoint or `Guide.save` holds them."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from musejax._base import files
from musejax._base.records import Malformed
from musejax._estimator.drift import Mixture
from musejax._guides.ending import Edges, Ending
from musejax._guides.family import Values, fields
from musejax._guides.fit import FAMILIES, checked_options
from musejax._guides.grid.migration import with_hashed_modes
from musejax._guides.guide import Guide
from musejax._guides.origin import Origin, Signature
from musejax._guides.outlook import Lens
from musejax._guides.stakes import AuditPlan
from musejax._problem.user import UserFunction


def load_guide(
    path: str | os.PathLike[str],
    *,
    features: UserFunction | None = None,
    continuation: UserFunction | None = None,
    policy: UserFunction | None = None,
) -> Guide:
    """The guide that `guide.save(path)` wrote. The file holds numbers only, and runs no code.

    Args:
        path: the file.
        features, continuation, policy: the functions that `fit_guide` was given, if any.

    Example:
        >>> guide = mj.load_guide("max-call.guide")
        >>> mj.estimate(option, key=0, n=10**5, method=mj.Guided(guide=guide))
    """
    passed = {"features": features, "continuation": continuation, "policy": policy}
    _, features, continuation = checked_options(None, features, continuation, policy)
    file = files.SealedFile("path", path, files.GUIDE)

    def read(content: dict[str, Any]) -> Guide:
        if not isinstance(needed := content["functions"], list):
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
        arrays = with_hashed_modes(arrays)
    bases = (family.basis.stored_in(under("values.basis.")) for family in FAMILIES)
    if (basis := next(filter(None, bases), None)) is None:
        raise Malformed("values.basis is of no known family")
    ending = optional(Ending, "ending", edges=optional(Edges, "ending.edges"))
    origin = optional(Origin, "origin")
    coarser = sorted({name.partition(".")[0] for name in under("coarser.")})
    return Guide(
        values=read(Values, "values", basis=basis),
        audits=read(AuditPlan, "audits"),
        mixture=read(Mixture, "mixture"),
        start=arrays["start"],
        lens=Lens(None, arrays["side"], ending),
        own_continuation=None,
        origin=origin,
        shape=Signature._make(map(str, read(Signature, "shape"))),
        coarser=tuple(_assembled(under(f"coarser.{which}.")) for which in coarser),
    )
