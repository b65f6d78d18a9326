"""The observables' coefficients, from what the passes measure.

Order n of an observable is sum(weight * order (n - power) of P(cluster)) over its clusters.
"""

import numpy as np

from markovseries._base.types import Floats, Integers
from .level_arrays import Work
from .plan import Plan

_MOST_WIDENED = 100  # orders back; more would take quadratic time


class Measurements:
    """Measurements form one vector: the mass by environment, the occupancy by cell, then the clusters."""

    def __init__(self, plan: Plan) -> None:
        self.plan, count, cells = plan, len(plan.environments), plan.sites * plan.kinds
        self.occupancies = slice(count, count * (1 + cells))
        large = [group for group, _ in plan.observed if group.size > 1]
        # A row for each cluster: its cells, padded by at least one -1, and then its environment.
        table, start = np.full((sum(len(group.cells) for group in large), max(plan.top, 1) + 2), -1), 0
        for group in large:
            rows = table[start : (start := start + len(group.cells))]
            rows[:, : group.size], rows[:, -1] = group.cells, group.before
        by_site = np.argsort(table[:, 1], kind="stable")  # The kernel files them under their second site.
        sites, kinds = np.divmod(table[by_site, :-1], plan.kinds)
        starts = np.searchsorted(sites[:, 1], np.arange(plan.sites + 1))
        environments = table[by_site, -1]
        self.clusters: tuple[Integers, Integers, Integers, Integers] = starts, sites, kinds, environments
        self.places, cluster_places, start = [], self.occupancies.stop + np.argsort(by_site), 0
        for group, entries in plan.observed:
            if group.size > 1:
                self.places.append(cluster_places[start : (start := start + len(entries))])
            elif group.size:
                self.places.append(count + group.before * cells + group.cells[:, 0])
            else:
                self.places.append(np.full(len(entries), group.before))
        # Levels cancel one another, so the sizes of their shares are summed too.
        self.totals, self.sizes = np.zeros((2, plan.order + 1, self.occupancies.stop + len(table)))

    def add(self, order: int, particles: int, works: list[Work]) -> float:
        """Take in one level's measurements, and return its mass."""
        plan, count = self.plan, len(self.plan.environments)
        mass = np.sum([work.totals[particles] for work in works], axis=0).reshape(-1, count).sum(axis=0)
        density = np.sum([work.density.reshape(particles + 1, -1)[particles] for work in works], axis=0)
        by_cell = density.reshape(-1, count, plan.kinds, plan.sites).sum(axis=0).transpose(0, 2, 1)
        self.add_shares(order, np.concatenate([mass, by_cell.ravel(), sum(work.found for work in works)]))
        return mass.sum()

    def add_shares(self, order: int, shares: Floats) -> None:
        self.totals[order, : len(shares)] += shares
        self.sizes[order, : len(shares)] += np.abs(shares)

    def widen(self, is_normwise: bool) -> None:
        """Add to `sizes` the terms that cancel within a state, and so are not seen in its value.

        What enters at order n is a difference of flows as large as the whole mass of order n - k, and
        then spreads as order k does. An iteration, or a rate made of terms of both signs, can also
        leave its error in a state that is rare, which `is_normwise` allows for.
        """
        own = self.sizes.copy()
        mass = own[:, : len(self.plan.environments)].sum(axis=1)
        # In a slow state a particle can meet more arrivals than its small weight shows.
        sojourns, arrivals = self.plan.sojourns()
        filling = sojourns.max() * arrivals[0, : len(mass)]
        mass[: len(filling)] = np.maximum(mass[: len(filling)], filling)
        for k in range(1, min(len(own) - 1, _MOST_WIDENED)):
            self.sizes[k + 1 :] += mass[1:-k, None] * own[k]
        if is_normwise:
            self.sizes[1:, self.occupancies.start :] += own[1:, self.occupancies].max(axis=1, keepdims=True)

    def occupancy(self) -> Floats:
        """The occupancy of each site, by order."""
        shape = len(self.totals), -1, self.plan.sites, self.plan.kinds
        return self.totals[:, self.occupancies].reshape(shape).sum(axis=(1, 3))

    def scale(self, place: slice) -> tuple[float, float]:
        """The most that one particle adds to the observable in `place`, and the most that all can."""
        cells = self.plan.sites * self.plan.kinds
        by_cell = np.zeros((len(self.plan.environments), cells))
        for group, entries in self.plan.observed:
            if group.size and not group.power and place.start <= entries[0] < place.stop:
                by_cell[group.before] += np.bincount(group.cells[:, 0], np.abs(group.weights), cells)
        return float(by_cell.max()), float(by_cell.sum(axis=1).max())

    def observables(self) -> tuple[Floats, Floats]:
        """The observables' coefficients by order, and the sums of the sizes of the terms in each."""
        orders, width = len(self.totals), self.plan.width
        coefficients, magnitudes = np.zeros((2, orders * width))
        for power in {group.power for group, _ in self.plan.observed if group.power < orders}:
            pairs = zip(self.plan.observed, self.places, strict=True)
            own = [
                (entries, group.weights, places) for (group, entries), places in pairs if group.power == power
            ]
            entries, weights, places = map(np.concatenate, zip(*own, strict=True))
            targets = (np.arange(power, orders)[:, None] * width + entries).ravel()
            terms = self.totals[: orders - power, places] * weights
            sizes = self.sizes[: orders - power, places] * abs(weights)
            coefficients += np.bincount(targets, terms.ravel(), orders * width)
            magnitudes += np.bincount(targets, sizes.ravel(), orders * width)
        return coefficients.reshape(orders, width), magnitudes.reshape(orders, width)
