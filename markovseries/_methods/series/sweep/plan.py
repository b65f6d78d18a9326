"""Sort a model's rules into what the kernel does in bulk and what it is handed as a list of edges."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovseries._base.types import Floats, Mask
from markovseries._compile.binding import BoundModel
from markovseries._compile.open_lattice import Obstacle, OpenLattice
from markovseries._compile.sizing import placements
from markovseries._linalg.sojourn_times import sojourn_times
from .clusters import Clusters, NotCovered, clusters
from .drainage import Drainage
from .level_arrays import ENTER, FREE, HOP, LEAVE, SWITCH
from .schedules import BulkMove

MOST_INTERNAL_STATES = 1024
MOST_REVERSIBLE_STATES = 128  # Eliminating them takes their number cubed.
_REWRITES = {
    "lattices": "lay them end to end on one, joined by jumps",
    "cumulant": "solve it apart from the other observables",
    "counters": "give them lower maxima",
    "neighbours": "look at fewer, or keep count in a counter up to 15",
}


class Plan(OpenLattice):
    """A model as the sweep sees it. Raises NotCovered unless depth counts particles, and all can leave."""

    subject = "the model"

    def __init__(self, bound: BoundModel, order: int) -> None:
        super().__init__(bound)
        if len(set(self.sizes)) > 1:
            raise NotCovered("its particles differ in size", "give them one size")
        self.order, self.size = order, self.sizes[0]
        self.capacity = (self.sites - 1) // self.size + 1
        self.top = min(order, self.capacity)  # the most particles in a state
        for table in bound.rules:
            self.check_local(table)
        self.environments = self.find_environments()
        self.moves: dict[BulkMove, Floats] = defaultdict(lambda: np.zeros(self.sites))  # rates by site
        self.switching = np.zeros((len(self.environments),) * 2)  # rates of the counters alone
        self.irregular: list[Clusters] = []
        groups = [g for table in bound.rules for g in clusters(self, table, order, observed=False)]
        for group in groups:
            self._file(group)
        self.reversible = self._kinds_cycle()
        most = MOST_REVERSIBLE_STATES if self.reversible else MOST_INTERNAL_STATES
        if self.internal(self.top) > most:
            raise NotCovered(f"{self.top} particles have over {most} internal states")
        self.resting, self._is_at_rest = self._closed_class()
        self._groups, self.highest_power = groups, max((group.power for group in groups), default=0)
        self._sojourns = self._longest_sojourns()
        self.observed = [
            (group, entries[group.members])
            for table, entries in bound.observed()
            for group in clusters(self, table, order, observed=True)
            if group.size <= self.top
        ]

    def refusal(self, reason: str, obstacle: Obstacle = "other", is_observable: bool = False) -> Exception:
        return NotCovered(reason, _REWRITES.get(obstacle, ""))

    def internal(self, particles: int) -> int:
        return len(self.environments) * self.kinds**particles

    def positions(self, particles: int) -> int:
        return placements(self.sites, self.size, particles)

    def states(self, particles: int) -> int:
        return self.positions(particles) * self.internal(particles) if particles >= 0 else 0

    def leader_block(self, particles: int) -> int:
        """The most positions with one place of the leader; 0 for a single particle, which is one run."""
        return placements(self.sites - self.size, self.size, particles - 1) if particles > 1 else 0

    def exit_rates(self) -> Floats:
        """[BLOCKED or FREE, kind, environment, site]: the total rate at which a particle hops or leaves."""
        totals = np.zeros((2, self.kinds, len(self.environments), self.sites))
        for move, rates in self.moves.items():
            if move.category == LEAVE:
                totals[:, move.old, move.before] += rates
            elif move.category == HOP:
                totals[FREE, move.old, move.before] += rates
        return totals

    def _file(self, group: Clusters) -> None:
        """Add a group's clusters to `moves` or `switching` where they fit, and else to `irregular`."""
        takes, puts, label = group.takes, group.puts, group.table.instances.template.label
        shape = (group.size, takes.shape[1], puts.shape[1])  # particles needed, taken and put
        if puts.shape[1] - takes.shape[1] > group.power:
            if group.power:
                raise NotCovered(f"{label} adds more particles than its power of the small parameter")
            rewrite = "multiply its rate by the small parameter, or make an obstacle a counter"
            raise NotCovered(f"{label} adds particles at order 0", rewrite)
        category = np.full(len(takes), -1)
        if shape == (0, 0, 1):
            category[:] = ENTER
        elif shape == (1, 1, 0) and not group.power:
            category[:] = LEAVE
        elif shape == (1, 1, 1) and not group.power:
            step = puts[:, 0] // self.kinds - takes[:, 0] // self.kinds
            category[step == 1], category[step == 0] = HOP, SWITCH
        elif shape == (0, 0, 0) and not group.power:
            self.switching[group.before, group.after] += group.weights.sum() * (group.before != group.after)
            return
        for each in (ENTER, LEAVE, HOP, SWITCH):
            if (mask := category == each).any():
                old, new = (int(cells[0, 0]) % self.kinds if cells.size else -1 for cells in (takes, puts))
                if (each, old, group.before) != (SWITCH, new, group.after):
                    sites = (puts if each == ENTER else takes)[mask, 0] // self.kinds
                    key = BulkMove(each, old, new, group.before, group.after, group.power)
                    self.moves[key] += np.bincount(sites, group.weights[mask], self.sites)
        if (category < 0).any() and group.size + group.power <= self.order:
            self.irregular.append(group.only(category < 0))

    def _kinds_cycle(self) -> bool:
        """Whether a particle can change its kind and change back, without moving."""
        links = np.zeros((self.kinds,) * 2)
        for move in self.moves:
            links[move.old, move.new] += move.category == SWITCH and move.old != move.new
        return bool(links.any() and np.linalg.matrix_power(links, self.kinds).any())

    def _closed_class(self) -> tuple[int, Mask]:
        """An environment that all lead to while the lattice is empty, and those that it leads to in turn."""
        if len(self.environments) == 1:
            return 0, np.ones(1, bool)
        leads_to = np.isfinite(csgraph.shortest_path(sparse.csr_array(self.switching)))
        if not (reached := leads_to.all(axis=0)).any():
            raise NotCovered("its counters have several closed classes when the small parameter is 0")
        return int(np.argmax(reached)), leads_to[np.argmax(reached)]

    def sojourns(self) -> tuple[Floats, Floats]:
        """The longest sojourns and the arrival rates by power, for each depth up to one past the order."""
        by_power = np.zeros((len(self.environments), 1 + self.highest_power))
        for group in (group for group in self._groups if group.power):
            rates = np.maximum(group.weights, 0)
            by_power[group.before, group.power] += rates.max() if group.size else rates.sum()
        depths = min(self.order + 1, self.capacity * max(self.highest_power, 1))
        return self._sojourns[np.minimum(np.arange(depths), 1)], np.tile(by_power.max(axis=0), (depths, 1))

    def cancellation(self) -> float:
        """How many times larger than their sum the terms are that make up a rate."""
        worst, (_, leader_sojourn) = 1.0, self._sojourns
        for group in (group for group in self._groups if group.weights.min() < 0 and group.size):
            slowest = min(group.least_value, np.inf if group.power else 1 / leader_sojourn)
            worst = max(worst, -2 * group.weights.min() / slowest)
        return worst

    def _longest_sojourns(self) -> Floats:
        """The longest sojourn of a particle alone, and of one that leads others."""
        drainage = Drainage(self, self._groups)
        if (node := drainage.stuck_node()) is not None:
            cell, environment = divmod(node, len(self.environments))
            state = self.bound.space.label([cell], self.environments[environment])
            raise NotCovered(f"no rule is sure to move '{state}' forwards to an exit")
        empty = 0.0
        if self.switching.any():  # The counters may be slow to come to rest after the last particle has left.
            before, after = np.nonzero(self.switching * ~self._is_at_rest[:, None])
            empty = sojourn_times(before, after, self.switching[before, after], len(self.environments)).max()
        return np.maximum(drainage.longest_sojourns(), empty)
