"""A model: rules, a small parameter and observables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import sympy

from .._errors import InputError, unknown
from . import display
from .rules import Flux, Mean, Observable, Rule
from .things import Kind, Occupancy, Total, by_name, condition, expression, names_in, nothing, things


def name_of(parameter: Any) -> str:
    """A parameter may be given by its name or by its symbol."""
    if isinstance(parameter, str):
        return parameter
    if isinstance(parameter, sympy.Symbol | sympy.IndexedBase):
        return parameter.name
    raise InputError(f"A parameter is a name or a SymPy symbol, not {parameter!r}.")


class Model:
    """A continuous-time Markov model. It does not change once made; see `variant`.

    `defaults` maps parameters to numbers, lists, formulas in other parameters, or None for "must be
    given". `requires` lists conditions on the parameters. `initial` is a pattern such as `3 * queue`.
    """

    def __init__(
        self,
        rules: Iterable[Rule],
        small: Any,
        observables: Mapping[str, Observable] | None = None,
        *,
        defaults: Mapping[Any, Any] | None = None,
        requires: Iterable[Any] = (),
        initial: Any = nothing,
        name: str = "model",
    ) -> None:
        self.name = name
        self.rules = _checked_rules(rules)
        self.small = name_of(small)
        self._observables = _checked_observables(observables or {}, self.rules)
        self._defaults = {name_of(key): value for key, value in (defaults or {}).items()}
        self._requires = tuple(condition(each, "An entry of `requires`") for each in requires)
        self._initial = expression(initial, "The initial state")
        things(self._initial, "The initial state")
        self._kinds = self._find_kinds()
        self._find_parameters()

    @property
    def observables(self) -> Mapping[str, Observable]:
        return MappingProxyType(self._observables)

    def variant(
        self,
        *,
        add: Iterable[Rule] = (),
        replace: Iterable[Rule] = (),
        remove: Iterable[str] = (),
        observables: Mapping[str, Observable | None] | None = None,
        defaults: Mapping[Any, Any] | None = None,
        small: Any = None,
        initial: Any = None,
        name: str | None = None,
    ) -> Model:
        """This model with rules added, replaced (by name) or removed, and other parts merged in.

        A removed rule leaves every flux. A flux with no rule left is dropped, like an observable set to None.
        """
        rules = {rule.name: rule for rule in self.rules}
        replacements = {rule.name: rule for rule in _checked_rules(replace)}
        removed = {remove} if isinstance(remove, str) else set(remove)
        for missing in (replacements.keys() | removed) - rules.keys():
            raise unknown("rule", missing, rules)
        kept: dict[str, Observable] = {}
        for key, observable in self._observables.items():
            if not isinstance(observable, Flux):
                kept[key] = observable
            elif left := tuple(rule for rule in observable.rules if rule not in removed):
                kept[key] = Flux(left, observable.per_site)
        return Model(
            [rule for key, rule in (rules | replacements).items() if key not in removed]
            + list(_checked_rules(add)),
            self.small if small is None else small,
            {key: part for key, part in (kept | dict(observables or {})).items() if part is not None},
            defaults=self._defaults | {name_of(key): value for key, value in (defaults or {}).items()},
            requires=self._requires,
            initial=self._initial if initial is None else initial,
            name=self.name if name is None else name,
        )

    def _expressions(self) -> list[Any]:
        parts = (*self.rules, *self._observables.values())
        return [self._initial, *(expr for part in parts for expr in part._expressions())]

    def _find_kinds(self) -> tuple[Kind, ...]:
        mentioned = set().union(*(expr.atoms(Kind) for expr in self._expressions()))
        kinds = sorted((kind for kind in mentioned if kind.name), key=lambda kind: kind.name)
        for one, other in zip(kinds, kinds[1:], strict=False):
            if one.name == other.name:
                raise InputError(
                    f"Two different particles or counters are called '{one.name}'. Rename one, or, "
                    "in a variant, import the base model's own instead of declaring it again."
                )
        changed = [self._initial] + [side for rule in self.rules for side in rule._expressions()[:2]]
        for kind in mentioned:
            if kind.lattice and not any(k.name and k.lattice == kind.lattice for k in kinds):
                raise InputError(f"{kind.lattice} is used, but no particle of this model lives on it.")
            if kind.name and not any(side.has(kind) for side in changed):
                parts = {rule.name: rule for rule in self.rules} | self._observables
                user = next(
                    key for key, part in parts.items() if any(e.has(kind) for e in part._expressions())
                )
                raise InputError(
                    f"'{user}' uses '{kind.name}', but no rule or initial state takes or puts that. Add "
                    f"one, or drop '{user}': variant(observables={{'{user}': None}}) drops an observable."
                )
        return tuple(kinds)

    def _find_parameters(self) -> None:
        """Tell parameters from site indices: a symbol in a site is an index unless it is declared."""
        geometry = [kind.size for kind in self._kinds]
        geometry += [end for k in self._kinds if k.lattice for end in (k.lattice.first, k.lattice.last)]
        self._fixed = names_in(*geometry, self._initial) | self._defaults.keys()
        parts: dict[str, Rule | Observable] = {f"Rule '{rule.name}'": rule for rule in self.rules}
        parts |= {f"Observable '{key}'": value for key, value in self._observables.items()}
        indices = set().union(*(self._indices(part) for part in parts.values()))
        used = names_in(*geometry, self._initial)
        for label, part in parts.items():
            free = names_in(*part._expressions()) - set(self._indices(part))
            for stray in free & indices:
                raise InputError(
                    f"{label} uses '{stray}', which is a site index elsewhere but names no site here. "
                    f"Use it in a site, or make it a parameter with defaults={{'{stray}': None}}."
                )
            used |= free
        if self.small not in names_in(*(rule.rate for rule in self.rules)):
            raise unknown("rate parameter to expand in called", self.small, sorted(used))
        self._used = frozenset(used)
        formulas = {k: v for k, v in self._defaults.items() if isinstance(v, sympy.Basic)}
        for _ in formulas:
            used = used | names_in(*(formula for key, formula in formulas.items() if key in used))
        self.parameters = tuple(sorted(used))
        everything = sympy.Tuple(*self._expressions(), *geometry, *formulas.values())
        self._per_site = frozenset(item.base.name for item in everything.atoms(sympy.Indexed))
        unindexed = everything.xreplace({item: sympy.Dummy() for item in everything.atoms(sympy.Indexed)})
        for clash in self._per_site & {s.name for s in unindexed.atoms(sympy.Symbol)}:
            raise InputError(f"'{clash}' is used both with and without a site. Give it one in every use.")
        self._symbols = {s.name: s for s in everything.atoms(sympy.Symbol)}
        self._symbols |= {item.base.name: item.base for item in everything.atoms(sympy.Indexed)}

    def _indices(self, part: Rule | Observable) -> list[str]:
        if isinstance(part, Flux):
            return []
        whole = sympy.Tuple(*part._expressions()[:2]) if isinstance(part, Rule) else part.quantity
        sites = [atom.site for atom in whole.atoms(Occupancy)]
        found = (names_in(*sites) & names_in(whole)) - self._fixed
        if isinstance(part, Mean) and part.over:
            found.add(part.over[0].name)
        return sorted(found)

    def _axes(self, name: str) -> int:
        """How many indices an observable takes."""
        part = self._observables[name]
        return int(part.per_site) if isinstance(part, Flux) else len(self._indices(part))

    def _kinds_of(self, kind: Kind) -> list[Kind]:
        """The kinds that `kind` stands for: itself, or all on its lattice."""
        return [kind] if kind.name else [k for k in self._kinds if k.lattice == kind.lattice]

    def _spelled_out(self, expr: Any) -> Any:
        """`expr` with `lattice[i]` and `.all` written as sums over kinds and sites."""

        def total(kind: Kind) -> Any:
            site = sympy.Dummy("site")
            return sympy.Sum(occupancy(kind, site), (site, kind.lattice.first, kind.lattice.last))

        def occupancy(kind: Kind, site: Any) -> Any:
            return sympy.Add(*(Occupancy(each, site) for each in self._kinds_of(kind)))

        return by_name(expr.replace(Occupancy, occupancy).replace(Total, total))

    def __repr__(self) -> str:
        return display.text(self)

    def _repr_latex_(self) -> str:
        return display.latex(self)


def _checked_rules(rules: Iterable[Rule]) -> tuple[Rule, ...]:
    found: dict[str, Rule] = {}
    for rule in [rules] if isinstance(rules, Rule) else rules:
        if not isinstance(rule, Rule):
            raise InputError(f"Each rule must be made with Rule(name, change, rate), not {rule!r}.")
        if found.setdefault(rule.name, rule) is not rule:
            raise InputError(f"Two rules are called '{rule.name}'. Rename one, or use variant(replace=...).")
    return tuple(found.values())


def _checked_observables(observables: Mapping[str, Any], rules: tuple[Rule, ...]) -> dict[str, Observable]:
    names = [rule.name for rule in rules]
    for key, observable in observables.items():
        if not isinstance(observable, Mean | Flux):
            raise InputError(f"Observable '{key}' must be made with mean(), probability() or flux().")
        for rule in observable.rules if isinstance(observable, Flux) else ():
            if rule not in names:
                raise InputError(f"Observable '{key}': {unknown('rule', rule, names)}")
    return dict(observables)
