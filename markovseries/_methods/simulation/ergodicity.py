"""A rule model's side of the ergodicity check: exploratory walks find what its run may have missed."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from markovseries._base.types import Floats, Integers
from markovseries._compile.binding import RateTable
from markovseries._compile.preparation import Template
from markovseries._states.walks.exploratory_walks import ExploratoryWalks, Walk
from .trajectory import Trajectory

_WALKS = 10  # a chosen budget: half at made-up rates, half at their inverses
_WALK_STEPS = 1000  # and as many again for every ten cells
_MOST_STEPS_BACK = 1_000_000
_LEAST_SHARE = 0.01  # of the variance that a rule's bursts add, from which a size of burst must be seen


class RuleRun(Trajectory):
    @cached_property
    def _walks(self) -> list[Walk]:
        """Walks from where the run stands, so that what it has left for good is not sought."""
        walks = ExploratoryWalks(self.bound)
        steps = int(_WALK_STEPS * (1 + self.bound.space.cells // 10) / walks.step_cost) + 1
        made_up = [walks.made_up_rates() for _ in range(_WALKS // 2)]
        inverses = [np.divide(1, rates, out=0 * rates, where=rates > 0) for rates in made_up]
        return [walks.walk(self.walker.state, steps, rates) for rates in made_up + inverses]

    def far_states(self) -> tuple[list[Integers], int]:
        """The states where a walk ended or a rule was at its slowest. Then the most steps to them."""
        factors = np.array([walk.least_factors for walk in self._walks])
        rules = np.flatnonzero(np.isfinite(factors).any(axis=0))
        slowest = [self._walks[int(factors[:, rule].argmin())].slowest_states[rule] for rule in rules]
        states = [*(walk.end for walk in self._walks), *slowest]
        # A burst is undone one unit at a time.
        distance = np.abs(np.array(states) - self.walker.state)[:, self.table.cells :].sum(axis=1).max()
        steps = max(min(int(distance), _MOST_STEPS_BACK), *(len(walk.trail) for walk in self._walks))
        return list({state.tobytes(): state for state in states}.values()), steps

    def firings_by_rule(self, firings: Floats, lately: Floats) -> dict[str, float]:
        """The firings of all that can fire. A rule's instances count together within a decade of rates."""
        can_fire = np.any([walk.can_fire for walk in self._walks], axis=0) | (lately > 0)
        tables = [table for table in self.bound.rules if table.rates]
        variances: dict[Template, float] = defaultdict(float)
        for table in tables:
            variances[table.instances.template] += _variance(table)
        found = {}
        for table, first, stop in zip(tables, self.starts, self.starts[1:], strict=False):
            instances = table.instances
            if _variance(table) < _LEAST_SHARE * variances[instances.template]:
                continue
            possible = np.flatnonzero(can_fire[first:stop])
            decades = _decades(table.rates[0].weights[possible])
            for decade in np.unique(decades):
                own = possible[decades == decade]
                is_whole = len(own) == len(possible) and _variance(table) == variances[instances.template]
                where = instances.template.label if is_whole else instances.where(own[0])
                found[where] = max(firings[first + own].sum(), 0.0)
        return found


def _variance(table: RateTable) -> float:
    """The noise that a table's firings add to the counters: its weights times its step squared."""
    steps = np.subtract(table.instances.counts_put, table.instances.counts_taken)
    return float(np.abs(table.rates[0].weights).sum() * max(steps @ steps, 1))


def _decades(rates: Floats) -> Integers:
    """How many whole decades each rate lies below the largest."""
    sizes = np.log10(np.abs(rates))
    return (sizes.max(initial=-np.inf) - sizes).astype(np.int64)
