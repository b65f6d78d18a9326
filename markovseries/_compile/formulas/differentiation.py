"""The derivatives of a formula's tree by the numbers that stand in it as seeds."""

import functools
from collections.abc import Iterator
from typing import Any

from . import float_steps
from .trees import Node, Scope, StateFactor, walk

Partial = tuple[Any, StateFactor]  # a column, or an array of them, and the derivative by that number
_CONDITIONS = ("<", "<=", "=", "!=", "&", "|")


def derivative_by(name: str, scope: Scope, tree: Node) -> Any:
    """The derivative of a tree that is free of the state, by one of the scope's names."""
    scope = scope.given({name: Node("seed", (0, scope.names[name]))})
    return sum(derivative for _, derivative in partial_derivatives(scope.evaluate(tree), scope))


def _value(tree: StateFactor, scope: Scope) -> Any:
    """A tree's value, with the seeds' numbers put back."""
    if not isinstance(tree, Node) or tree.op in ("cell", "count", "undefined"):
        return tree
    if tree.op == "seed":
        return tree.args[1]
    if tree.op != "if":
        values = [_value(each, scope) for each in tree.args]
        if tree.op == "+" and not scope.exact and all(isinstance(each, int | float) for each in values):
            return functools.reduce(float_steps.added, values)  # A sum that cancels is 0, as in a rate.
        return scope.combine(tree.op, values)
    if isinstance(test := _value(tree.args[0], scope), Node):
        return Node("if", (test, _value(tree.args[1], scope), _value(tree.args[2], scope)))
    return _value(tree.args[1 if test else 2], scope)


def partial_derivatives(tree: StateFactor, scope: Scope) -> Iterator[Partial]:
    """A derivative for each place where a seed stands. Steps, as of `floor` or a comparison, are flat."""
    if not isinstance(tree, Node):
        return
    if tree.op == "seed":
        yield tree.args[0], 1
    elif tree.op == "if":
        yield from _of_branches(tree, scope)
    elif tree.op in ("min", "max"):
        first, *others = tree.args
        rest = Node(tree.op, tuple(others)) if len(others) > 1 else others[0]
        test = Node("<=", (first, rest) if tree.op == "min" else (rest, first))
        yield from _of_branches(Node("if", (test, first, rest)), scope)
    elif tree.op in ("+", "*", "/", "pow", "exp", "log", "mod"):
        values: list[Any] = []
        for k, argument in enumerate(tree.args):
            if inner := list(partial_derivatives(argument, scope)):
                values = values or [_value(each, scope) for each in tree.args]
                outer = _outer_derivative(tree.op, values, k, scope)
                yield from ((column, scope.combine("*", [outer, derivative])) for column, derivative in inner)


def _of_branches(tree: Node, scope: Scope) -> Iterator[Partial]:
    """The derivatives of an `if`. A kink takes the branch that holds once the number has grown."""
    test, *branches = tree.args
    moving = {int(node.args[0]) for node in walk(test) if node.op == "seed"}
    tests = {column: _once_grown(test, column, scope) for column in moving} | {None: _value(test, scope)}
    for is_first, branch in zip((True, False), branches, strict=True):
        if not any(isinstance(each, Node) or bool(each) == is_first for each in tests.values()):
            continue  # It may be undefined.
        for column, derivative in partial_derivatives(branch, scope):
            if isinstance(own := tests.get(int(column), tests[None]), Node):
                yield column, Node("if", (own, derivative, 0) if is_first else (own, 0, derivative))
            elif bool(own) == is_first:
                yield column, derivative


def _once_grown(test: StateFactor, column: int, scope: Scope) -> Any:
    """A condition's value once the number in `column` has grown a little. Derivatives break a tie."""
    if not isinstance(test, Node) or test.op not in _CONDITIONS:
        return _value(test, scope)
    if any(isinstance(each, Node) and each.op in _CONDITIONS for each in test.args):
        return scope.combine(test.op, [_once_grown(each, column, scope) for each in test.args])
    if test.op in ("&", "|"):
        return _value(test, scope)
    values = [_value(side, scope) for side in test.args]
    derivatives = [
        scope.combine("+", [0, *(s for c, s in partial_derivatives(side, scope) if c == column)])
        for side in test.args
    ]
    is_tied = scope.combine("=", values)
    by_derivative, by_value = scope.combine(test.op, derivatives), scope.combine(test.op, values)
    if isinstance(is_tied, Node):
        return Node("if", (is_tied, by_derivative, by_value))
    return by_derivative if is_tied else by_value


def _outer_derivative(operation: str, values: list[Any], k: int, scope: Scope) -> Any:
    """The derivative of an operation by its k-th argument."""

    def of(operation: str, *arguments: Any) -> Any:
        return scope.combine(operation, list(arguments))

    if operation == "+":
        return 1
    if operation == "*":
        return of("*", 1, *values[:k], *values[k + 1 :])
    if operation in ("exp", "log"):
        return of("exp", *values) if operation == "exp" else of("/", 1, *values)
    a, b = values
    if operation == "/":
        return of("/", of("*", -1, of("/", a, b)), b) if k else of("/", 1, b)
    if operation == "mod":
        return of("*", -1, of("floor", of("/", a, b))) if k else 1
    if k:  # A base or an exponent of 0 is moved to 1, where the product is still 0.
        return of("*", of("pow", a, b), of("log", of("+", a, of("=", a, 0))))
    return of("*", b, of("pow", a, of("+", b, -1, of("=", b, 0))))
