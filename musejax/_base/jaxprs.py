"""Reading the programs that JAX traces, in each release that we support."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

T = TypeVar("T")
Program = ClosedJaxpr | Jaxpr
CALLS = "jit", "pjit"  # the operations that only call another program


def interpret(
    program: Program,
    inputs: Sequence[T],
    apply: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any], T],
    *,
    literal: Callable[[Literal], T] | None = None,
    calls: Sequence[str] = CALLS,
) -> list[T]:
    """Run a program on values of any kind, such as facts about its arrays.

    `apply` gives an operation's results, and `constant` the value that stands for a number in the
    program, a literal's too unless `literal` is given. The programs of `calls` are entered.
    """
    jaxpr, constants = opened(program), map(constant, getattr(program, "consts", ()))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Var | Literal) -> T:
        if not isinstance(variable, Literal):
            return known[variable]
        return literal(variable) if literal else constant(variable.val)

    for equation in jaxpr.eqns:
        args = list(map(read, equation.invars))
        if equation.primitive.name in calls:
            inner = inner_programs(equation)[0]
            results = interpret(inner, args, apply, constant, literal=literal, calls=calls)
        else:
            results = list(apply(equation, args))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def opened(program: Program) -> Jaxpr:
    """The program without the values of its constants."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def inner_programs(equation: JaxprEqn) -> list[Program]:
    """What it calls: a function, the branches of a choice, or the parts of a loop."""
    return [x for x in jax.tree.leaves(equation.params) if isinstance(x, Program)]


def array_type(variable: Var | Literal) -> Any:
    """Its `shape` and `dtype`. JAX's annotations promise neither."""
    return variable.aval


def bind(primitive: Primitive, args: Sequence[Any], params: dict[str, Any]) -> list[Any]:
    """The results of one operation."""
    found: Any = primitive.get_bind_params(params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # by JAX's release
    results = primitive.bind(*functions, *args, **params)
    return results if primitive.multiple_results else [results]
