"""A combination of observables as plain data, which a result can keep and save."""

import functools
from typing import Any, NamedTuple, TypeAlias

import sympy

from markovseries._base.types import Expression
from markovseries._model.structure import Structure
from markovseries._model.variables import Part

# ("part", k), ("number", "3/4"), ("+", ...), ("*", ...), ("/", top, bottom) or ("^", base, "1/2")
Tree: TypeAlias = tuple[Any, ...]


class DerivedObservable(NamedTuple):
    formula: Tree
    fraction: Tree  # the same over one denominator, where poles of its terms cancel
    parts: tuple[str, ...]  # the names of plain observables
    axes: tuple[tuple[int, ...], ...]  # by part, the axes of the result that are its own


def derivative_name(name: str) -> str:
    return f"the derivative of {name}"


@functools.lru_cache(maxsize=256)
def derived_observable(structure: Structure, name: str) -> DerivedObservable:
    combination = structure.combinations[name]
    names = tuple(structure.name_of_part[part.observable] for part in combination.parts)
    return _derived(combination.in_parts, combination.parts, names, structure.axes_of_parts(name))


@functools.lru_cache(maxsize=256)
def derivative_of_derived(structure: Structure, name: str) -> DerivedObservable:
    """The derivative by the chain rule. That of each part is a further part, with an axis of parameters."""
    combination, plain = structure.combinations[name], derived_observable(structure, name)
    values, derivatives = ([sympy.Dummy() for _ in plain.parts] for _ in range(2))
    formula = combination.in_parts.xreplace(dict(zip(combination.parts, values, strict=True)))
    total = sympy.Add(
        *(formula.diff(value) * derivative for value, derivative in zip(values, derivatives, strict=True))
    )
    names = (*plain.parts, *map(derivative_name, plain.parts))
    axes = (*plain.axes, *((*own, structure.axes(name)) for own in plain.axes))
    return _derived(total, values + derivatives, names, axes)


def _derived(
    formula: Expression,
    leaves: list[Part] | list[sympy.Dummy],
    names: tuple[str, ...],
    axes: tuple[tuple[int, ...], ...],
) -> DerivedObservable:
    def tree(expr: Expression) -> Tree:
        if expr in leaves:
            return "part", leaves.index(expr)
        if expr.is_Rational:
            return "number", str(expr)
        if expr.is_Add:
            return "+", *map(tree, expr.args)
        top, bottom = sympy.fraction(expr)
        if bottom != 1:
            return "/", tree(top), tree(bottom)
        return ("*", *map(tree, expr.args)) if expr.is_Mul else ("^", tree(expr.base), str(expr.exp))

    return DerivedObservable(tree(formula), tree(sympy.together(formula)), names, axes)
