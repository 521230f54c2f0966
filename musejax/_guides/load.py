"""Read a guide that `Guide.save` wrote."""

import os
from collections.abc import Callable
from typing import Any

from musejax._base import files
from musejax._base.records import Malformed
from musejax._guides.fit import checked_options
from musejax._guides.guide import Guide


def load_guide(
    path: str | os.PathLike[str],
    *,
    features: Callable[..., Any] | None = None,
    continuation: Callable[..., Any] | None = None,
) -> Guide:
    """The guide that `guide.save(path)` wrote. The file holds numbers only, and runs no code.

    Args:
        path: the file.
        features, continuation: the functions that `fit_guide` was given, if any.

    Example:
        >>> guide = mj.load_guide("max-call.guide")
        >>> mj.estimate(option, key=0, n=10**5, method=mj.Guided(guide=guide))
    """
    _, features, continuation = checked_options(None, features, continuation)
    file = files.SealedFile("path", path, files.GUIDE)

    def read(content: dict[str, Any]) -> Guide:
        if not isinstance(needed := content["functions"], list):
            raise Malformed("functions is not of the right type")
        for name, given in ("features", features), ("continuation", continuation):
            if (name in needed) != (given is not None):
                raise ValueError(
                    f"{file.name} was fitted with {name}: pass the same function as {name}="
                    if name in needed
                    else f"{file.name} was fitted without {name}: leave {name} out"
                )
        return Guide.from_arrays(files.decoded(content["arrays"]), features, continuation)

    return file.read(read)
