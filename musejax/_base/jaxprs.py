"""The one walk over a jaxpr, the program that JAX traces from a function.

`walk` takes the equations in order, holds a value for each variable, and enters inner programs.
The `Rules` that it is handed say what a value is, and what an operation does to it. A value may
be an array, as in `lanewise`, or a fact about one, such as "convex in the spots".
"""

from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

T = TypeVar("T")
Program = ClosedJaxpr | Jaxpr
CALLS = "jit", "pjit"  # the operations that only call another program
WRAPPERS = *CALLS, "remat2"  # with `jax.checkpoint`, which changes no value


class Rules(Generic[T]):
    """What a walk makes of constants and of operations."""

    inlined: tuple[str, ...] = CALLS  # The walk treats their programs as written out in place.

    def constant(self, value: Any) -> T:
        """The value of an array or a number that the function closed over."""
        raise NotImplementedError

    def literal(self, literal: Literal) -> T:
        """The value of a number that is written in the program."""
        return self.constant(literal.val)

    def operation(self, equation: JaxprEqn, args: list[T]) -> Sequence[T]:
        """A value for each result."""
        raise NotImplementedError

    def nested(self, equation: JaxprEqn, args: list[T]) -> Sequence[T]:
        """The same for an operation that holds programs, such as a loop or a branch."""
        return self.operation(equation, args)


def walk(program: Program, inputs: Sequence[T], rules: Rules[T]) -> list[T]:
    """The values of the program's results."""
    jaxpr = opened(program)
    constants = map(rules.constant, getattr(program, "consts", ()))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Var | Literal) -> T:
        return rules.literal(variable) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        args = list(map(read, equation.invars))
        inner = inner_programs(equation)
        results: Sequence[T]
        if equation.primitive.name in rules.inlined:
            results = walk(inner[0], args, rules)
        elif inner:
            results = rules.nested(equation, args)
        else:
            results = rules.operation(equation, args)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


class Flow(Rules[T]):
    """Rules for facts that are followed through all branches and all turns of loops."""

    inlined: tuple[str, ...] = WRAPPERS

    def join(self, facts: Sequence[T]) -> T:
        """What holds of an array that is chosen among, or cut from, arrays with these facts.

        Joining again and again must come to rest, since a loop is walked until it does.
        """
        raise NotImplementedError

    def nested(self, equation: JaxprEqn, args: list[T]) -> Sequence[T]:
        name = equation.primitive.name
        if name == "cond":
            index, *operands = args
            branches = [walk(branch, operands, self) for branch in inner_programs(equation)]
            return [self.join([index, *results]) for results in zip(*branches, strict=True)]
        if name == "scan":
            fixed, carried, rows = loop_operands(equation, args)
            rows = [self.join([row]) for row in rows]
            return self._turns(equation.params["jaxpr"], fixed, carried, rows)
        if name == "while":
            of_test, of_body, carried = loop_operands(equation, args)
            carried = self._turns(equation.params["body_jaxpr"], of_body, carried, [])
            (goes_on,) = walk(equation.params["cond_jaxpr"], [*of_test, *carried], self)
            return [self.join([goes_on, fact]) for fact in carried]
        # Any operand may reach any input of its programs, and any of their results any of its own.
        inside = [
            fact
            for inner in inner_programs(equation)
            for fact in walk(inner, [self.join(args)] * input_count(inner), self)
        ]
        return [self.join([fact, *inside]) for fact in self.operation(equation, args)]

    def _turns(self, body: Program, fixed: list[T], carried: list[T], rows: list[T]) -> list[T]:
        """What holds after any number of turns: of what is carried, then of what is stacked."""
        carried = [self.join([fact]) for fact in carried]
        while True:
            results = walk(body, [*fixed, *carried, *rows], self)
            joined = [self.join(pair) for pair in zip(carried, results, strict=False)]
            if joined == carried:
                return carried + [self.join([fact]) for fact in results[len(carried) :]]
            carried = joined


class Dependence(Flow[bool]):
    """Whether an array depends on any of the inputs that are marked True."""

    def constant(self, value: Any) -> bool:
        return False

    def operation(self, equation: JaxprEqn, args: list[bool]) -> list[bool]:
        return [any(args)] * len(equation.outvars)

    def join(self, facts: Sequence[bool]) -> bool:
        return any(facts)


def equations(program: Program) -> Iterator[JaxprEqn]:
    """All of them, those of inner programs included."""
    for equation in opened(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def inner_programs(equation: JaxprEqn) -> list[Program]:
    """What it calls: a function, the branches of a choice, or the parts of a loop."""
    return [x for x in jax.tree.leaves(equation.params) if isinstance(x, Program)]


def loop_operands(equation: JaxprEqn, args: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """A loop's operands in their three groups.

    A `scan` has those that are fixed, those that are carried, and those that it takes by rows.
    A `while` has those of its test, those of its body, and those that are carried.
    """
    if equation.primitive.name == "while":
        first = equation.params["cond_nconsts"]
        second = equation.params["body_nconsts"]
    else:
        # JAX's releases state these counts in different ways, but rows always lack one axis.
        body = opened(equation.params["jaxpr"])
        second = _equal_ranks(equation.outvars, body.outvars)
        first = _equal_ranks(equation.invars, body.invars) - second
    return list(args[:first]), list(args[first : first + second]), list(args[first + second :])


def _equal_ranks(these: Sequence[Var | Literal], those: Sequence[Var | Literal]) -> int:
    return sum(array_type(a).ndim == array_type(b).ndim for a, b in zip(these, those, strict=True))


def scan_options(equation: JaxprEqn) -> dict[str, Any]:
    """The keywords with which `lax.scan` makes this loop again."""
    return {name: equation.params[name] for name in ("length", "reverse", "unroll")}


def opened(program: Program) -> Jaxpr:
    """The program without the values of its constants."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def input_count(program: Program) -> int:
    return len(opened(program).invars)


def array_type(variable: Var | Literal) -> Any:
    """Its `shape` and `dtype`. JAX's annotations promise neither."""
    return variable.aval


def bind(primitive: Primitive, args: Sequence[Any], params: dict[str, Any]) -> list[Any]:
    """The results of one operation."""
    found: Any = primitive.get_bind_params(params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # by JAX's release
    results = primitive.bind(*functions, *args, **params)
    return results if primitive.multiple_results else [results]
