"""Find constant indices that lie outside their arrays. JAX clamps or drops those in silence."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from musejax._base.jaxprs import WRAPPERS, Flow, Program, array_type, input_count, walk

_Known = np.ndarray | None  # whole numbers that no input of the program changes

_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which, cases),
}
_RESHAPES = "convert_element_type", "reshape", "squeeze", "copy", "device_put"


def check_indices(name: str, program: Program) -> None:
    """Refuse a function with such an index. One that asks for clipping or a fill may have them."""
    walk(program, [None] * input_count(program), _Indices(name))


class _Indices(Flow[_Known]):
    inlined = *WRAPPERS, "custom_jvp_call", "custom_vjp_call"

    def __init__(self, name: str) -> None:
        self._name = name

    def constant(self, value: Any) -> _Known:
        if isinstance(value, jax.core.Tracer) or not _is_whole(jax.typeof(value).dtype):
            return None
        return np.asarray(value)

    def join(self, facts: Sequence[_Known]) -> None:
        return None

    def operation(self, equation: JaxprEqn, args: list[_Known]) -> list[_Known]:
        for index, largest, length in _indices(equation, args):
            if outside := _outside(equation, index, largest):
                # A negative index had the length added.
                written = outside[0] - length if outside[0] < 0 else outside[0]
                raise ValueError(
                    f"{self._name} reads past the end of an array (index {written} of {length} "
                    "entries), which JAX would let pass: count from 0, and check the number of "
                    "assets"
                )
        return [_result(equation, args)] * len(equation.outvars)


def _is_whole(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_)


def _result(equation: JaxprEqn, args: list[Any]) -> _Known:
    """For the operations by which JAX prepares an index."""
    if len(equation.outvars) != 1 or any(x is None for x in args):
        return None
    name = equation.primitive.name
    params = equation.params
    kind = array_type(equation.outvars[0])
    if not _is_whole(kind.dtype):
        return None
    if name in _ENTRYWISE:
        found = _ENTRYWISE[name](*args)
    elif name in _RESHAPES and (name != "reshape" or params["dimensions"] is None):
        found = args[0].reshape(kind.shape)
    elif name == "concatenate":
        found = np.concatenate(args, params["dimension"])
    elif name == "broadcast_in_dim":
        added = [i for i in range(kind.ndim) if i not in params["broadcast_dimensions"]]
        found = np.expand_dims(args[0], added)
    elif name == "iota":
        found = np.indices(kind.shape, sparse=True)[params["dimension"]]
    else:
        return None
    return np.broadcast_to(np.asarray(found).astype(kind.dtype), kind.shape)


def _indices(equation: JaxprEqn, args: list[_Known]) -> list[tuple[np.ndarray, int, int]]:
    """For each axis with known indices: those, the largest that fits, and the axis's length."""
    name = equation.primitive.name
    params = equation.params
    if name == "dynamic_slice":
        starts = dict(enumerate(args[1:]))
    elif name == "dynamic_update_slice":
        starts = dict(enumerate(args[2:]))
    elif (name == "gather" or name.startswith("scatter")) and args[1] is not None:
        numbers = params["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        starts = {axis: args[1][..., i] for i, axis in enumerate(axes)}
    else:
        return []
    shape = array_type(equation.invars[0]).shape
    sizes = params.get("slice_sizes", [1] * len(shape))
    return [(x, shape[i] - sizes[i], shape[i]) for i, x in starts.items() if x is not None]


def _outside(equation: JaxprEqn, index: np.ndarray, largest: int) -> list[int]:
    """Those that were not meant to be."""
    is_outside = (index < 0) | (index > largest)
    mode = equation.params.get("mode")
    fill = equation.params.get("fill_value")
    # `vmap` turns a plain index into a gather that clips, but that one drops no axis.
    drops = getattr(equation.params.get("dimension_numbers"), "collapsed_slice_dims", True)
    if (mode == GatherScatterMode.CLIP and drops) or (fill is not None and not np.isnan(fill)):
        return []
    # To drop some updates is an idiom, and looks the same whether it was asked for or not.
    if mode == GatherScatterMode.FILL_OR_DROP and not is_outside.all():
        return []
    return index[is_outside].tolist()
