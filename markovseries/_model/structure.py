"""What a model's rules imply: its kinds of particle, and which symbols are parameters and which indices."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import sympy

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Condition, Expression, ParameterValue
from .combinations import Combination, Observable
from .rules import Flux, Mean, Rule
from .variables import Kind, Occupancy, StateSum, Total, by_name, names_in


class Structure:
    """All that the layers below a `Model` read of it. Making one checks that the parts fit together.

    `declared` are the user's observables. `observables` are the plain ones, with the parts of all others.
    """

    def __init__(
        self,
        rules: tuple[Rule, ...],
        small: str | None,
        observables: Mapping[str, Observable],
        defaults: Mapping[str, ParameterValue | None],
        requires: tuple[Condition, ...],
        initial: Expression,
    ) -> None:
        self.rules, self.small, self.declared = rules, small, observables
        self.observables = {name: each for name, each in observables.items() if isinstance(each, Mean | Flux)}
        self.combinations = {
            name: each for name, each in observables.items() if isinstance(each, Combination)
        }
        self.name_of_part = self._name_parts()
        self.defaults, self.requires, self.initial = dict(defaults), requires, initial
        self.kinds = self._find_kinds()
        geometry = [kind.size for kind in self.kinds]
        geometry += [end for k in self.kinds if k.lattice for end in (k.lattice.first, k.lattice.last)]
        self._declared = names_in(*geometry, initial) | defaults.keys()
        self.used = frozenset(names_in(*geometry, initial) | self._free_names())
        if small is not None and small not in names_in(*(rule.rate for rule in rules)):
            raise unknown("rate parameter to expand in called", small, sorted(self.used))
        formulas = {name: value for name, value in defaults.items() if isinstance(value, sympy.Basic)}
        self.parameters = self._with_sources(formulas)
        everything = sympy.Tuple(*self.expressions(), *geometry, *formulas.values())
        indexed = everything.atoms(sympy.Indexed)
        self.per_site = frozenset(item.base.name for item in indexed)
        unindexed = everything.xreplace({item: sympy.Dummy() for item in indexed})
        for clash in self.per_site & {symbol.name for symbol in unindexed.atoms(sympy.Symbol)}:
            raise InputError(f"'{clash}' is used both with and without a site. Give it one in every use.")
        self.symbols = {symbol.name: symbol for symbol in everything.atoms(sympy.Symbol)}
        self.symbols |= {item.base.name: item.base for item in indexed}

    def _name_parts(self) -> dict[Mean | Flux, str]:
        """The name of each mean and flux. An undeclared one is called as it prints, and joins the rest."""
        names = {observable: name for name, observable in self.observables.items()}
        for part in (part.observable for each in self.combinations.values() for part in each.parts):
            if part not in names:
                name = repr(part)
                while name in self.declared or name in self.observables:
                    name += "'"
                names[part], self.observables[name] = name, part
        return names

    def is_mean(self, name: str) -> bool:
        """Whether an observable is the mean of a function of the state, as a plain flux is too."""
        return name not in self.combinations and getattr(self.observables[name], "cumulant", 1) == 1

    def expansion_parameter(self) -> str:
        if self.small is None:
            raise InputError(
                "A series needs a small parameter, and this model has none. Choose one with "
                "model.variant(small=...) or --small, or use steady_state or simulate."
            )
        return self.small

    def expressions(self) -> list[Expression]:
        owners = (*self.rules, *self.observables.values())
        return [self.initial, *(expr for owner in owners for expr in owner.expressions())]

    def indices(self, owner: Rule | Mean | Flux) -> list[str]:
        """The indices of a rule or observable: the symbols in its sites, but for declared parameters."""
        if isinstance(owner, Flux):
            return []
        if isinstance(owner, Rule):
            whole = sympy.Tuple(owner.change.takes, owner.change.puts)
        else:
            whole = owner.quantity
        sites = [atom.site for atom in whole.atoms(Occupancy)]
        found = (names_in(*sites) & names_in(whole)) - self._declared
        if owner.over:
            found.add(owner.over[0].name)
        return sorted(found)

    def axes(self, name: str) -> int:
        """How many indices an observable takes."""
        if name in self.combinations:
            return len(set().union(*self.axes_of_parts(name)))
        observable = self.observables[name]
        return int(observable.per_site) if isinstance(observable, Flux) else len(self.indices(observable))

    def axes_of_parts(self, name: str) -> tuple[tuple[int, ...], ...]:
        """Each part's axes in a combination, whose indices are sorted. A flux by site takes the first."""
        parts = [part.observable for part in self.combinations[name].parts]
        indices = sorted(set().union(*map(self.indices, parts)))
        return tuple(
            (0,) * part.per_site if isinstance(part, Flux) else tuple(map(indices.index, self.indices(part)))
            for part in parts
        )

    def kinds_of(self, kind: Kind) -> list[Kind]:
        """The kinds that `kind` stands for: itself, or all on its lattice."""
        return [kind] if kind.name else [each for each in self.kinds if each.lattice == kind.lattice]

    def spelled_out(self, expr: Expression) -> Expression:
        """`expr` with `lattice[i]` and `.all` written as sums over kinds and sites."""

        def total(kind: Kind) -> Expression:
            site = sympy.Dummy("site")
            return StateSum(occupancy(kind, site), (site, *kind.ends))

        def occupancy(kind: Kind, site: Expression) -> Expression:
            return sympy.Add(*(Occupancy(each, site) for each in self.kinds_of(kind)))

        return by_name(expr.replace(Occupancy, occupancy).replace(Total, total))

    def _find_kinds(self) -> tuple[Kind, ...]:
        mentioned = set().union(*(expr.atoms(Kind) for expr in self.expressions()))
        kinds = sorted((kind for kind in mentioned if kind.name), key=lambda kind: kind.name)
        for one, other in itertools.pairwise(kinds):
            if one.name == other.name:
                raise InputError(
                    f"Two different particles or counters are called '{one.name}'. Rename one, or, "
                    "in a variant, import the base model's own instead of declaring it again."
                )
        sides = [side for rule in self.rules for side in (rule.change.takes, rule.change.puts)]
        for kind in mentioned:
            if kind.lattice and not any(each.lattice == kind.lattice for each in kinds):
                raise InputError(f"{kind.lattice} is used, but no particle of this model lives on it.")
            if kind.name and not any(side.has(kind) for side in (self.initial, *sides)):
                owners = {rule.name: rule for rule in self.rules} | dict(self.observables)
                user = next(
                    key for key, owner in owners.items() if sympy.Tuple(*owner.expressions()).has(kind)
                )
                raise InputError(
                    f"'{user}' uses '{kind.name}', but no rule or initial state takes or puts that. Add "
                    f"one, or drop '{user}': variant(observables={{'{user}': None}}) drops an observable."
                )
        return tuple(kinds)

    def _free_names(self) -> set[str]:
        """The symbols of the rules and observables that are not indices."""
        owners: dict[str, Rule | Mean | Flux] = {f"Rule '{rule.name}'": rule for rule in self.rules}
        owners |= {f"Observable '{key}'": value for key, value in self.observables.items()}
        indices = set().union(*(self.indices(owner) for owner in owners.values()))
        found = set()
        for label, owner in owners.items():
            free = names_in(*owner.expressions()) - set(self.indices(owner))
            for stray in free & indices:
                raise InputError(
                    f"{label} uses '{stray}', which is a site index elsewhere but names no site here. "
                    f"Use it in a site, or make it a parameter with defaults={{'{stray}': None}}."
                )
            found |= free
        return found

    def _with_sources(self, formulas: Mapping[str, Expression]) -> tuple[str, ...]:
        """The parameters in use, and those that their defaults depend on."""
        names = set(self.used)
        for _ in formulas:
            names |= names_in(*(formula for name, formula in formulas.items() if name in names))
        return tuple(sorted(names))
