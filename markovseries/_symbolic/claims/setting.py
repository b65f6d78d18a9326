"""A model with the values that a claim fixes. Its free parameters are whole numbers or positive rates."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Expression, ParameterValue, Values
from markovseries._compile.values import named
from markovseries._model.model import Model
from markovseries._model.rules import Flux, Mean, Rule
from markovseries._model.variables import Count, Occupancy, Total, Variable, by_name, names_in
from markovseries._symbolic.algebra.positivity import has_one_sign
from markovseries._symbolic.algebra.regions import Region, compared_differences
from markovseries._symbolic.algebra.symbolic_values import (
    as_formula,
    in_one_another,
    substituted,
    with_small_in_rules,
)


@dataclass(frozen=True)
class Setting:
    model: Model
    values: dict[str, Expression]
    wholes: tuple[sympy.Symbol, ...]  # the free parameters that count things, with the lattice's length first
    rates: frozenset[str]  # the names of the other free ones
    conditions: tuple[Condition, ...]  # on the rates alone

    def plain(self, expr: Expression) -> Expression:
        """`expr` with the values put in, and with `lattice[i]` and `.all` written as sums."""
        return substituted(self.model.structure.spelled_out(expr), self.values)

    def indices(self, owner: Rule | Mean | Flux) -> list[sympy.Symbol]:
        return [sympy.Symbol(name) for name in self.model.structure.indices(owner)]

    def amounts(self, side: list[tuple[Expression, Variable]]) -> list[Expression]:
        """How much of each counter stands on one side of a rule."""
        counts = (Count(kind) for kind in self.model.structure.kinds if not kind.lattice)
        return [self.plain(sympy.Add(*(n for n, each in side if each == count))) for count in counts]

    @cached_property
    def length(self) -> sympy.Symbol | None:
        """The free parameter that sets the last site of a lattice, if there is one."""
        ends = sympy.Tuple(*(self.plain(kind.ends[1]) for kind in self.model.structure.kinds if kind.lattice))
        return next((whole for whole in self.wholes if ends.has(whole)), None)

    @cached_property
    def region(self) -> Region:
        """The sizes at which every whole parameter but the length is 1 or more."""
        least = tuple(whole - 1 for whole in self.wholes if whole != self.length)
        strict = (sympy.StrictGreaterThan, sympy.StrictLessThan)
        positive = tuple(test.gts - test.lts for test in self.conditions if isinstance(test, strict))
        return Region(self.wholes, least, positive)


def setting_of(
    model: Model,
    values: Values | None,
    *,
    when: Condition = sympy.true,
    mentioned: Iterable[str] = (),
    is_expanded: bool = True,
) -> Setting:
    """The setting of a claim with the names `mentioned`. An equation of rates in `when` becomes a value."""
    whole, mentioned = whole_parameters(model), set(mentioned) | names_in(when)
    given = {name: _checked(model, name, value) for name, value in named(model, values).items()}
    if is_expanded:
        given.pop(model.structure.expansion_parameter(), None)
    given = in_one_another(given | _implied_defaults(model, given, mentioned))
    solvable = set(model.parameters) - whole - model.structure.per_site
    for test in sympy.And.make_args(when):
        given = in_one_another(given | _solved(substituted(test, given), solvable, model.small))
    counts = names_in(*(given.get(name, sympy.Symbol(name)) for name in whole))
    in_use = names_in(*(given.get(name, sympy.Symbol(name)) for name in model.structure.used))
    without_value = set(model.parameters) - given.keys()
    rates = frozenset((in_use | (mentioned & without_value)) - counts)
    lengths = names_in(*(substituted(kind.ends[1], given) for kind in model.structure.kinds if kind.lattice))
    whole_names = sorted(counts & (in_use | mentioned), key=lambda name: (name not in lengths, name))
    tests = [substituted(test, given) for test in (*sympy.And.make_args(when), *model.structure.requires)]
    tests += [value > 0 for value in _bare_rates(model, given) if not has_one_sign(value)]
    own = rates - model.structure.per_site - ({model.small} if is_expanded else set())
    conditions = tuple(dict.fromkeys(test for test in tests if _is_about(test, own)))
    kept = with_small_in_rules(model, given)[0] if is_expanded else model
    return Setting(kept, given, tuple(map(sympy.Symbol, whole_names)), rates, conditions)


def _is_about(test: Condition, names: frozenset[str]) -> bool:
    """Whether `test` is a condition on `names` alone, in sums, products and powers."""
    arithmetic = test.atoms(sympy.Symbol, sympy.Number, sympy.Add, sympy.Mul, sympy.Pow)
    return bool(test.free_symbols) and names_in(test) <= names and test.atoms(sympy.Expr) <= arithmetic


def _checked(model: Model, name: str, value: ParameterValue) -> Expression:
    formula = as_formula(name, value)
    for index in names_in(formula) & {i for rule in model.rules for i in model.structure.indices(rule)}:
        raise InputError(f"The value of '{name}' uses the site index '{index}'. Put it in the rule.")
    return substituted(formula, {})


def _implied_defaults(
    model: Model, given: dict[str, Expression], mentioned: set[str]
) -> dict[str, Expression]:
    """The defaults that depend on a named parameter which no rule uses, as gamma does on eta."""
    sources = (given.keys() | mentioned | names_in(*given.values())) - model.structure.used
    found = {}
    for name, default in model.structure.defaults.items():
        if not (isinstance(default, sympy.Expr) and (own := names_in(default) & sources)):
            continue
        if name not in given:
            found[name] = substituted(default, {})
        elif loose := own & mentioned - names_in(given[name]):
            raise InputError(f"'{min(loose)}' only sets the default of '{name}'. Use one or the other.")
    return found


def _solved(test: Condition, rates: set[str], small: str | None) -> dict[str, Expression]:
    """The value of one rate for which the equation `test` holds, or nothing if none can be solved for."""
    if not (isinstance(test, sympy.Eq) and _is_about(test, frozenset(rates))):
        return {}
    gap = sympy.expand(sympy.numer(sympy.together(test.lhs - test.rhs)))
    for symbol in sorted(gap.free_symbols, key=lambda each: (each.name != small, each.name), reverse=True):
        slope = gap.diff(symbol)
        # A slope that can vanish would lose solutions.
        if symbol.name != small and not slope.has(symbol) and has_one_sign(slope):
            return {symbol.name: sympy.factor(symbol - gap / slope)}
    return {}


def _bare_rates(model: Model, given: dict[str, Expression]) -> list[Expression]:
    """The values of the parameters that are all of a rule's rate."""
    rates = (by_name(rule.rate) for rule in model.rules)
    return [substituted(rate, given) for rate in rates if rate.is_Symbol or rate.is_Indexed]


def geometry_of(model: Model) -> list[Expression]:
    """The ends of the lattices, the sizes of the particles and the maxima of the counters."""
    kinds = model.structure.kinds
    return [*(end for kind in kinds if kind.lattice for end in kind.ends), *(kind.size for kind in kinds)]


def whole_parameters(model: Model) -> set[str]:
    """The parameters that are sizes, sites, amounts, limits or exponents, or are compared with a count."""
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
    gaps = [
        sympy.expand(gap).as_coefficients_dict() for gap in (*compared_differences(everything), *capacities)
    ]
    for terms in gaps * 2:  # The second pass finds what is compared with a parameter from the first.
        counts = [term for term in terms if term.free_symbols or term.has(Variable)]
        is_plain = all(term.is_Symbol or isinstance(term, Variable | sympy.Sum) for term in counts)
        if is_plain and any(term.has(Variable) or names_in(term) & whole for term in counts):
            whole |= names_in(*(term for term in counts if term.is_Symbol))
    return (whole & set(model.parameters)) - model.structure.per_site


def _is_minus_a_count(term: Expression) -> bool:
    factor, rest = term.as_coeff_Mul()
    return factor < 0 and isinstance(rest, Count | Total)
