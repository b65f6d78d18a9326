"""Tell the parameters that count things from the rates."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import sympy

from markovseries._base.types import Expression
from markovseries._model.model import Model
from markovseries._model.variables import Count, Occupancy, Total, Variable, names_in

_COMPARING = (sympy.Rel, sympy.Min, sympy.Max, sympy.KroneckerDelta, sympy.Mod)


def geometry_of(model: Model) -> list[Expression]:
    kinds = model.structure.kinds
    return [*(end for kind in kinds if kind.lattice for end in kind.ends), *(kind.size for kind in kinds)]


def gaps_in(expr: sympy.Basic) -> Iterator[Expression]:
    """The differences whose sign it asks for."""
    for part in expr.atoms(*_COMPARING):
        if all(isinstance(arg, sympy.Expr) for arg in part.args):
            yield from (a - b for a, b in itertools.combinations(part.args, 2))
    yield from (part.args[0] for part in expr.atoms(sympy.Abs, sympy.sign, sympy.Heaviside))


def whole_parameters(model: Model) -> set[str]:
    """Sizes, sites, amounts, limits and exponents, and what is compared with one of them or with a count."""
    everything = sympy.Tuple(*model.structure.expressions())
    owners = (*model.rules, *model.structure.observables.values())
    places = [*geometry_of(model), model.structure.initial]
    places += [side for rule in model.rules for side in (rule.change.takes, rule.change.puts)]
    places += [end for owner in owners for end in getattr(owner, "over", None) or ()]
    places += [atom.site for atom in everything.atoms(Occupancy)]
    places += [index for item in everything.atoms(sympy.Indexed) for index in item.indices]
    places += [limit for loop in everything.atoms(sympy.Sum, sympy.Product) for limit in loop.limits]
    places += [power.exp for power in everything.atoms(sympy.Pow) if not power.exp.has(sympy.Indexed)]
    places += [symbol for symbol in everything.atoms(sympy.Symbol) if symbol.is_integer]
    whole = names_in(*places)
    # What a count is taken from is a capacity, as in (N - n).
    capacities = (each for each in everything.atoms(sympy.Add) if any(map(_is_minus_a_count, each.args)))
    gaps = [sympy.expand(gap).as_coefficients_dict() for gap in (*gaps_in(everything), *capacities)]
    for terms in gaps * 2:
        counts = [term for term in terms if term.free_symbols or term.has(Variable)]
        is_plain = all(term.is_Symbol or isinstance(term, Variable | sympy.Sum) for term in counts)
        if is_plain and any(term.has(Variable) or names_in(term) & whole for term in counts):
            whole |= names_in(*(term for term in counts if term.is_Symbol))
    return whole & set(model.parameters) - model.structure.per_site


def _is_minus_a_count(term: Expression) -> bool:
    factor, rest = term.as_coeff_Mul()
    return factor < 0 and isinstance(rest, Count | Total)
