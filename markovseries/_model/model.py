"""A model: rules, a small parameter and observables."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import sympy

from markovseries._base.errors import InputError, unknown
from markovseries._base.types import Condition, Expression, Parameter, ParameterValue
from . import display
from .combinations import Combination, Observable, as_observable
from .rules import Flux, Mean, Rule
from .structure import Structure
from .variables import condition, expression, nothing, reactants_of


def name_of(parameter: Parameter) -> str:
    """The name of a parameter, which may be given by that name or by its symbol."""
    if isinstance(parameter, str):
        return parameter
    if isinstance(parameter, sympy.Symbol | sympy.IndexedBase):
        return parameter.name
    raise InputError(f"A parameter is a name or a SymPy symbol, not {parameter!r}.")


class Model:
    """A continuous-time Markov model, as rules with one small rate. It never changes; see `variant`.

    The rate from one state to another is the sum of the rates of the rules that lead there.

    Parameters
    ----------
    rules : list of Rule
    small : str or sympy.Symbol, optional
        The parameter to expand in. Rates must be rational in it, and finite at 0. A model that is only
        simulated or solved exactly needs none.
    observables : mapping
        By name, from `mean`, `probability` or `flux`, or from arithmetic on those and on parameters.
    defaults : mapping, optional
        By parameter: a number, a list, a formula in other parameters, or None for "must be given".
    requires : list of sympy conditions
        On the parameters.
    initial : pattern
        Such as `3 * queue`, `P[1] + P[5]`, or `N * P` for N particles packed from the first site on.
        It matters only if the rules conserve something.
    name : str

    Attributes
    ----------
    name, rules, small, observables, parameters

    Raises
    ------
    InputError
        If the parts do not fit together.

    Examples
    --------
    >>> n, lam = ms.counter("n"), sympy.Symbol("lam")
    >>> rules = [ms.Rule("in", ms.nothing >> n, lam), ms.Rule("out", n >> ms.nothing, 1)]
    >>> queue = ms.Model(rules, small=lam, observables={"length": ms.mean(n)})
    >>> print(*ms.solve(queue, 3, exact=True)["length"].coefficients)
    0 1 1 1
    """

    def __init__(
        self,
        rules: Iterable[Rule],
        small: Parameter | None = None,
        observables: Mapping[str, Observable | Expression] | None = None,
        *,
        defaults: Mapping[Any, ParameterValue | None] | None = None,
        requires: Iterable[Condition] = (),
        initial: Expression = nothing,
        name: str = "model",
    ) -> None:
        self.name = name
        self.rules = _checked_rules(rules)
        self.small = None if small is None else name_of(small)
        checked = _checked_observables(observables or {}, self.rules)
        named = {name_of(key): value for key, value in (defaults or {}).items()}
        conditions = tuple(condition(each, "An entry of `requires`") for each in requires)
        start = expression(initial, "The initial state", is_initial=True)
        reactants_of(start, "The initial state")
        self.structure = Structure(self.rules, self.small, checked, named, conditions, start)
        self.parameters = self.structure.parameters

    @property
    def observables(self) -> Mapping[str, Observable]:
        return MappingProxyType(self.structure.declared)

    def variant(
        self,
        *,
        add: Iterable[Rule] = (),
        replace: Iterable[Rule] = (),
        remove: Iterable[str] = (),
        observables: Mapping[str, Observable | Expression | None] | None = None,
        defaults: Mapping[Any, ParameterValue | None] | None = None,
        small: Parameter | None = None,
        initial: Expression | None = None,
        name: str | None = None,
    ) -> Model:
        """Make a model like this one, with some parts changed.

        Parameters
        ----------
        add, replace : list of Rule
            A replacement has the name of the rule that it replaces.
        remove : list of str
            A removed rule leaves every flux, and an observable with a flux of no rule is dropped.
        observables, defaults : mapping, optional
            Merged into this model's. An observable set to None is dropped.
        small, initial, name : optional
            As for `Model`.

        Returns
        -------
        Model

        Raises
        ------
        InputError
            If a rule to replace or remove does not exist.

        Examples
        --------
        >>> ms.load_model("tasep").variant(small="beta").small
        'beta'
        """
        rules = {rule.name: rule for rule in self.rules}
        replacements = {rule.name: rule for rule in _checked_rules(replace)}
        removed = {remove} if isinstance(remove, str) else set(remove)
        for missing in (replacements.keys() | removed) - rules.keys():
            raise unknown("rule", missing, rules)

        def without_removed(observable: Mean | Flux) -> Mean | Flux | None:
            if not isinstance(observable, Flux):
                return observable
            left = tuple(rule for rule in observable.rules if rule not in removed)
            return dataclasses.replace(observable, rules=left) if left else None

        kept = {
            key: each.mapped(without_removed) if isinstance(each, Combination) else without_removed(each)
            for key, each in self.observables.items()
        }
        kept_rules = [rule for key, rule in (rules | replacements).items() if key not in removed]
        return Model(
            [*kept_rules, *_checked_rules(add)],
            self.small if small is None else small,
            {key: part for key, part in (kept | dict(observables or {})).items() if part is not None},
            defaults=self.structure.defaults | dict(defaults or {}),
            requires=self.structure.requires,
            initial=self.structure.initial if initial is None else initial,
            name=self.name if name is None else name,
        )

    def __repr__(self) -> str:
        return display.text(self.name, self.structure)

    def _repr_latex_(self) -> str:
        return display.latex(self.rules)


def _checked_rules(rules: Iterable[Rule]) -> tuple[Rule, ...]:
    found: dict[str, Rule] = {}
    for rule in [rules] if isinstance(rules, Rule) else rules:
        if not isinstance(rule, Rule):
            raise InputError(f"Each rule must be made with Rule(name, change, rate), not {rule!r}.")
        if found.setdefault(rule.name, rule) is not rule:
            raise InputError(f"Two rules are called '{rule.name}'. Rename one, or use variant(replace=...).")
    return tuple(found.values())


def _checked_observables(
    observables: Mapping[str, Observable | Expression], rules: tuple[Rule, ...]
) -> dict[str, Observable]:
    names = [rule.name for rule in rules]
    checked = {key: as_observable(given, key) for key, given in observables.items()}
    for key, whole in checked.items():
        parts = [part.observable for part in whole.parts] if isinstance(whole, Combination) else [whole]
        for rule in (rule for part in parts if isinstance(part, Flux) for rule in part.rules):
            if rule not in names:
                raise InputError(f"Observable '{key}': {unknown('rule', rule, names)}")
    return checked
