"""A lattice model as rates on its bonds and at its two ends, the same at every bond.

Q = Q_left(first site) + sum over i of Q_bulk(i, i + 1) + Q_right(last site)
"""

import itertools
from collections.abc import Mapping

import sympy

from markovseries._base.types import Expression
from markovseries._model.rules import Rule
from markovseries._model.variables import Occupancy, Variable
from markovseries._symbolic.algebra.identities import factored
from markovseries._symbolic.algebra.noncommutative import LocalState
from markovseries._symbolic.algebra.positivity import is_positive
from markovseries._symbolic.algebra.regions import Region, Undecided
from markovseries._symbolic.claims.setting import Setting

Rates = dict[tuple[tuple[LocalState, ...], tuple[LocalState, ...]], Expression]  # from, to


class LocalGenerator:
    def __init__(self, setting: Setting) -> None:
        self.setting, kinds = setting, setting.model.structure.kinds
        lattice = kinds[0].lattice
        if not lattice or any(kind.lattice != lattice for kind in kinds) or lattice.ring or lattice.network:
            raise Undecided("the model is not one open lattice without counters")
        if any(setting.plain(kind.size) != 1 for kind in kinds):
            raise Undecided("its particles do not have the size 1; give that in `values`")
        self.first, self.last = map(setting.plain, kinds[0].ends)
        self.sizes = setting.region.within(self.last - self.first)
        self.states: list[LocalState] = [None, *kinds]
        self.bulk: Rates = {}
        self.left: Rates = {}
        self.right: Rates = {}
        for rule in setting.model.rules:
            self._add(rule)

    @staticmethod
    def at(expr: Expression, states: Mapping[Expression, LocalState]) -> Expression:
        """`expr` with these sites in these states."""
        known = (each for each in expr.atoms(Occupancy) if each.site in states)
        return expr.xreplace({each: sympy.Integer(states[each.site] == each.kind_of) for each in known})

    def _add(self, rule: Rule) -> None:
        sides = [[self.setting.plain(each) for _, each in side] for side in (rule.reactants, rule.products)]
        if rule.over or not all(isinstance(each, Occupancy) for side in sides for each in side):
            raise Undecided(f"rule '{rule.name}' does not act on single sites")
        touched = {each.site for side in sides for each in side}
        sites = sorted(touched, key=lambda site: site.as_coeff_Add()[0])
        indices = self.setting.indices(rule)
        offsets = [site - indices[0] for site in sites] if len(indices) == 1 else []
        if not indices and sites in ([self.first], [self.last]):
            _merge(self.left if sites == [self.first] else self.right, self._rates(rule, sides, sites))
        elif offsets and offsets[0].is_Integer and offsets[1:] == [offsets[0] + 1]:
            _merge(self.bulk, self._rates(rule, sides, sites))
        elif len(offsets) == 1 and offsets[0].is_Integer:
            # A rule at one site belongs to the bond on its right, and the last site has none.
            rates = self._rates(rule, sides, sites)
            _merge(self.right, rates)
            for neighbour in self.states:
                _merge(self.bulk, {((*a, neighbour), (*b, neighbour)): w for (a, b), w in rates.items()})
        else:
            raise Undecided(f"rule '{rule.name}' acts neither on every bond or site, nor on one end")

    def _rates(self, rule: Rule, sides: list[list[Occupancy]], sites: list[Expression]) -> Rates:
        """The rate of `rule` for each state of its `sites` in which it can fire."""
        takes, puts = ({each.site: each.kind_of for each in side} for side in sides)
        if [len(takes), len(puts)] != list(map(len, sides)):
            raise Undecided(f"rule '{rule.name}' has two particles at one site")
        formula, found = sympy.Tuple(self.setting.plain(rule.rate), self.setting.plain(rule.when)), {}
        unwanted = (Variable, sympy.Indexed, *self.setting.indices(rule))
        for before in itertools.product(self.states, repeat=len(sites)):
            states = dict(zip(sites, before, strict=True))
            if all(states[site] == takes.get(site) for site in sites):
                rate, guard = self.at(formula, states)
                if rate.has(*unwanted) or guard not in (sympy.true, sympy.false):
                    raise Undecided(
                        f"rule '{rule.name}' is not the same at every site; give its rate one value"
                    )
                found[before, tuple(map(puts.get, sites))] = rate if guard else sympy.S.Zero
        return found

    def empties(self, size: Region) -> bool:
        """Whether every state leads to the empty one: kind by kind, each can pass what is left, and exit."""

        def can(rates: Rates, before: tuple[LocalState, ...], after: tuple[LocalState, ...]) -> bool:
            return is_positive(factored(rates.get((before, after), sympy.S.Zero)), size)

        def leaves(kind: LocalState, others: set[LocalState], way: int) -> bool:
            if not can(self.right if way > 0 else self.left, (kind,), (None,)):
                return False
            if way > 0 and all(can(self.bulk, (kind, k), (None, k)) for k in self.states):
                return True
            return all(can(self.bulk, (kind, k)[::way], (k, kind)[::way]) for k in others)

        remaining = set(self.states[1:])
        while remaining:
            groups = (remaining, *({kind} for kind in remaining))
            for group, way in itertools.product(groups, (1, -1)):
                if all(leaves(kind, {None, *remaining} - group, way) for kind in group):
                    remaining = remaining - group
                    break
            else:
                return False
        return True


def _merge(rates: Rates, more: Rates) -> None:
    for change, rate in more.items():
        rates[change] = rates.get(change, sympy.S.Zero) + rate
