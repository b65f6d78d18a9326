"""A model as text and as LaTeX."""

import reprlib
from collections.abc import Iterable

import sympy

from markovseries._base.types import Expression
from .rules import Rule
from .structure import Structure


def text(name: str, model: Structure) -> str:
    lines = [f"{name} (small parameter: {model.small or 'none'})"]
    for kind in model.kinds:
        if kind.lattice:
            ends = f"{kind.lattice.first}..{kind.lattice.last}"
            shape = " of a ring" if kind.lattice.ring else " of a graph" if kind.lattice.network else ""
            lines.append(f"  particle {kind.name}: size {kind.size}, on sites {ends}{shape}")
        else:
            lines.append(f"  counter {kind.name}" + ("" if kind.size == sympy.oo else f": 0..{kind.size}"))
    lines += ["rules", *(f"  {rule}" for rule in model.rules)]
    lines += ["observables", *(f"  {name} = {value}" for name, value in model.declared.items())]
    return "\n".join([*lines, "parameters", f"  {parameters(model)}"])


def parameters(model: Structure) -> str:
    def describe(name: str) -> str:
        label = f"{name}[...]" if name in model.per_site else name
        default = model.defaults.get(name)
        if default is None:
            return label
        return f"{label} = {default if isinstance(default, sympy.Basic) else reprlib.repr(default)}"

    return ", ".join(describe(name) for name in model.parameters)


def latex(rules: Iterable[Rule]) -> str:
    def side(pattern: Expression) -> str:
        return r"\varnothing" if pattern == 0 else sympy.latex(pattern)

    rows = []
    for rule in rules:
        name = rule.name.replace("_", " ")
        arrow = rf"\xrightarrow{{\;{sympy.latex(rule.rate)}\;}}"
        guard = "" if rule.when == sympy.true else rf"\text{{if }} {sympy.latex(rule.when)}"
        if rule.over:
            guard += r"\quad {} = {}, \dots, {}".format(*map(sympy.latex, rule.over))
        rows.append(
            rf"\text{{{name}}} & {side(rule.change.takes)} {arrow} {side(rule.change.puts)} & {guard}"
        )
    return r"$$\begin{array}{lll}" + r" \\ ".join(rows) + r"\end{array}$$"
