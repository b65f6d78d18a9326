"""Where each template applies, for given sizes. Layouts are cached, so new rates cost little."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from markovseries._base.errors import InputError, LimitError
from markovseries._base.types import Configuration, Integers, Mask
from .formulas.trees import Node, Scope, names_read, walk, whole
from .preparation import Link, ObservableSum, Prepared, Range, Side, Template, is_structural

MAX_INSTANCES = 30_000_000
_ENDLESS = 2**62  # the period of a lattice that is no ring


class Label(tuple):
    """(name, site) for each particle, then (name, value) for each counter that is not 0."""

    text: str

    def __str__(self) -> str:
        return self.text


class Ends(NamedTuple):
    first: int
    last: int


class Space:
    """Numbers the cells. A cell is a kind of particle at a site, and is occupied or not."""

    def __init__(self, prepared: Prepared, scope: Scope) -> None:
        def size(node: Node, what: str, least: float, most: float = 10**18) -> int:
            names = ", ".join(f"{name} = {scope.names[name]}" for name in names_read(node))
            what += f" ({names})" if names else ""
            value = whole(scope.evaluate(node), what)
            if value < least:
                raise InputError(f"{what} is {value}. It must be at least {least}.")
            if abs(value) >= most:
                raise InputError(f"{what} is {value}. It must be below 10^18.")
            return value

        self.names = [name for name, _, _ in prepared.kinds]
        self.lattice_of = [lattice for _, lattice, _ in prepared.kinds]
        self.ends: list[Ends] = []
        for track in prepared.lattices:
            first = size(track.first, "The first site of the lattice", -math.inf)
            self.ends.append(Ends(first, size(track.last, "The last site of the lattice", first)))
        self.periods = [
            last - first + 1 if track.is_ring else _ENDLESS
            for track, (first, last) in zip(prepared.lattices, self.ends, strict=True)
        ]
        self.kinds_on = [[k for k, n in enumerate(self.lattice_of) if n == j] for j in range(len(self.ends))]
        self.counters = [name for name, lattice, _ in prepared.kinds if lattice < 0]
        self.maxima = [
            size(node, f"The maximum of '{name}'", 0, math.inf) if node else math.inf
            for name, lattice, node in prepared.kinds
            if lattice < 0
        ]
        self.sizes = [
            size(node, f"The size of '{name}'", 1) if node and lattice >= 0 else 0
            for name, lattice, node in prepared.kinds
        ]
        for name, lattice, covered in zip(self.names, self.lattice_of, self.sizes, strict=True):
            if lattice >= 0 and covered > self.periods[lattice]:
                raise InputError(
                    f"'{name}' covers {covered} sites, but its ring has {self.periods[lattice]}. Lengthen it."
                )
        widths = [(b - a + 1) * len(kinds) for (a, b), kinds in zip(self.ends, self.kinds_on, strict=True)]
        self.cells = sum(widths)
        if self.cells > MAX_INSTANCES:
            raise LimitError(
                f"The lattice has {self.cells:,} cells; at most {MAX_INSTANCES:,} are supported."
            )
        self.starts = [sum(widths[:j]) for j in range(len(widths))]
        self._particles: dict[int, tuple[tuple[str, int], str]] = {}  # by cell, its share of a label

    def number_cells(self) -> None:
        """Make the arrays, once their size has been checked. A last entry lets -1 stand for no cell."""
        self.site, self.kind, self.lane = np.full((3, self.cells + 1), -1)
        for j, (start, stop) in enumerate(itertools.pairwise([*self.starts, self.cells])):
            kinds, local = self.kinds_on[j], np.arange(stop - start)
            self.site[start:stop] = self.ends[j].first + local // len(kinds)
            self.kind[start:stop], self.lane[start:stop] = np.array(kinds)[local % len(kinds)], j
        self.reach = self.site + np.array([*self.sizes, 0])[self.kind]
        self.period = np.array([*self.periods, _ENDLESS])[self.lane]

    def cell(self, kind: int, site: Any) -> Any:
        """The cell's number, or -1 off the lattice."""
        lattice = self.lattice_of[kind]
        (first, last), kinds = self.ends[lattice], self.kinds_on[lattice]
        if self.periods[lattice] != _ENDLESS:
            site = first + (site - first) % self.periods[lattice]
        number = self.starts[lattice] + (site - first) * len(kinds) + kinds.index(kind)
        return (number + 1) * ((first <= site) & (site <= last)) - 1

    def overlap(self, a: Any, b: Any) -> Any:
        """Whether particles in cells `a` and `b` exclude each other."""
        near = self._covers(a, b) | self._covers(b, a)
        return near & (self.lane[a] == self.lane[b]) & (a >= 0) & (b >= 0)

    def _covers(self, a: Any, b: Any) -> Any:
        return self.site[a] + (self.site[b] - self.site[a]) % self.period[a] < self.reach[a]

    def cells_of(self, kinds: tuple[int, ...]) -> list[int]:
        return np.flatnonzero(np.isin(self.kind, kinds)).tolist() if kinds else []

    def filled(self, cells: list[int], kinds: tuple[int, ...], most: float = math.inf) -> list[int]:
        """`cells`, and from the first site on a particle of `kinds` wherever one fits, up to `most`."""
        placed = np.array(cells, dtype=int)
        for cell in self.cells_of(kinds):
            if len(placed) >= most:
                break
            if not self.overlap(placed, cell).any():
                placed = np.append(placed, cell)
        return sorted(placed.tolist())

    def label(self, cells: Iterable[int], counts: Iterable[int]) -> Label:
        parts = [self._particles.get(cell) or self._particle(cell) for cell in cells]
        named = zip(self.counters, counts, strict=True)
        parts += [((name, int(count)), f"{name}={count}") for name, count in named if count]
        pairs, words = zip(*parts, strict=True) if parts else ((), ("empty",))
        state = Label(pairs)
        state.text = " ".join(words)
        return state

    def _particle(self, cell: int) -> tuple[tuple[str, int], str]:
        name, site = self.names[self.kind[cell]], int(self.site[cell])
        return self._particles.setdefault(cell, ((name, site), f"{name}[{site}]"))


@dataclass(eq=False)
class Instances:
    """A template's instances that change the counters alike. Rows of `takes` and `puts` are padded by -1."""

    template: Template
    space: Space
    indices: dict[str, np.ndarray]
    takes: np.ndarray
    puts: np.ndarray
    counts_taken: tuple[int, ...] = ()  # by counter
    counts_put: tuple[int, ...] = ()
    cache: dict[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.takes)

    def keep(self, mask: Mask) -> None:
        if not mask.all():
            self.indices = {name: values[mask] for name, values in self.indices.items()}
            self.takes, self.puts = self.takes[mask], self.puts[mask]

    def taken(self, rows: Integers) -> Instances:
        indices = {name: values[rows] for name, values in self.indices.items()}
        return replace(self, indices=indices, takes=self.takes[rows], puts=self.puts[rows], cache={})

    def scopes(self, scope: Scope) -> Iterator[Scope]:
        columns = {name: values.tolist() for name, values in self.indices.items()}
        return (scope.given({name: column[n] for name, column in columns.items()}) for n in range(len(self)))

    def evaluate(self, node: Node, scope: Scope) -> Any:
        """A state-free tree at every instance: an array, or one value for all."""
        if node not in self.cache:
            self.cache[node] = is_straight(node)
        if not self.cache[node]:
            values = [each.evaluate(node) for each in self.scopes(scope)]
            values = [math.nan if isinstance(value, Node) else value for value in values]
            return np.array(values, dtype=object if scope.exact else float)
        indices = {name: each.astype(object if scope.exact else float) for name, each in self.indices.items()}
        return scope.given(indices).evaluate(node)

    @property
    def moves(self) -> bool:
        """Whether the rule shifts, adds or removes anything."""
        before, after = (np.sort(self.space.site[cells], axis=1) for cells in (self.takes, self.puts))
        return (
            bool(self.template.takes.whole_kinds)
            or self.counts_taken != self.counts_put
            or not np.array_equal(before, after)
        )

    def where(self, instance: int) -> str:
        shown = [f"{name} = {values[instance]}" for name, values in self.indices.items() if "#" not in name]
        return self.template.label + (f" at {', '.join(shown)}" if shown else "")

    @cached_property
    def blockers(self) -> np.ndarray:
        """The cells that must be empty for what each instance puts to fit."""
        space, columns = self.space, []
        for (kind, _), put in zip(self.template.puts.particles, self.puts.T, strict=True):
            lattice = space.lattice_of[kind]
            span = space.ends[lattice].last - space.ends[lattice].first
            for other in space.kinds_on[lattice] if self.template.is_rule else ():
                offsets = np.arange(max(1 - space.sizes[other], -span), min(space.sizes[kind], span + 1))
                cells = space.cell(other, space.site[put][:, None] + offsets)
                for taken in self.takes.T:
                    cells[space.overlap(cells, taken[:, None])] = -1
                if other not in self.template.takes.whole_kinds:
                    columns.append(cells[:, (cells >= 0).any(axis=0)])
        return distinct(np.hstack([np.empty((len(self), 0), np.int64), *columns]))


def distinct(cells: np.ndarray) -> np.ndarray:
    """Each row sorted, with repeats replaced by -1."""
    cells = np.sort(cells, axis=1)
    cells[:, 1:][cells[:, 1:] == cells[:, :-1]] = -1
    return cells


def is_straight(node: Node) -> bool:
    """Whether it can be evaluated for all instances at once."""
    return not any(each.op in ("if", "sum", "product") for each in walk(node))


@dataclass
class Output:
    """An observable's shape, and the entry that each instance of its terms adds to."""

    axes: tuple[np.ndarray, ...]
    templates: list[tuple[Instances, np.ndarray]]
    bounds: tuple[float, float]
    cumulant: int = 1

    @property
    def rules(self) -> frozenset[str]:
        """The names of the rules whose flux it is."""
        return frozenset(each.template.name for each, _ in self.templates if each.template.is_rule)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def is_limited_by_arrivals(self) -> bool:
        """True for a flux of moves. A change in place can repeat any number of times."""
        return self.cumulant == 1 and bool(self.rules) and all(each.moves for each, _ in self.templates)

    def sites(self) -> tuple[np.ndarray, ...]:
        """A copy of the axes, for a result to keep."""
        return tuple(axis.copy() for axis in self.axes)


def places_of(outputs: Mapping[str, Output]) -> dict[str, slice]:
    """Where each observable's entries lie in the flat rows of the engines."""
    ends = itertools.accumulate((math.prod(output.shape) for output in outputs.values()), initial=0)
    return {name: slice(*pair) for name, pair in zip(outputs, itertools.pairwise(ends), strict=True)}


def cumulants_of(outputs: Mapping[str, Output]) -> dict[str, Output]:
    """The outputs that are cumulants above the first."""
    return {name: output for name, output in outputs.items() if output.cumulant > 1}


class Layout:
    def __init__(self, prepared: Prepared, structural: Mapping[str, float]) -> None:
        self.prepared, self.scope = prepared, Scope(structural)
        self.space = Space(prepared, self.scope)
        self.space.number_cells()
        self.spans: dict[str, np.ndarray] = {}  # the lowest and highest index used of each per-site list
        self.rules = {template: self._place(template) for template in prepared.rules}
        self._outputs: dict[str, Output] = {}
        self.cache: dict[Hashable, Any] = {}
        for name, summed in prepared.observables.items():
            if any(node.op == "item" for template in summed.templates for node in template.nodes()):
                self.output(name)
        self.initial = self._initial(prepared.initial)

    def _initial(self, side: Side) -> Configuration:
        (start,) = self._place(Template("", "The initial state", True, (), Side(), side, (), ()))
        is_too_high = any(n > most for n, most in zip(start.counts_put, self.space.maxima, strict=True))
        if not len(start) or is_too_high:
            raise InputError("The initial state does not fit: particles overlap, or a counter is too high.")
        cells = start.puts[0].tolist()
        for kind, node in side.unplaced:
            what = f"The initial number of '{self.space.names[kind]}'"
            wanted, before = whole(self.scope.evaluate(node), what), len(cells)
            cells = self.space.filled(cells, (kind,), before + wanted)
            if len(cells) - before != wanted:
                room = len(self.space.filled(cells, (kind,))) - before
                raise InputError(f"{what} is {wanted}. It must be from 0 to {room}, which is all that fit.")
        return tuple(self.space.filled(cells, side.whole_kinds)), start.counts_put

    def output(self, name: str) -> Output:
        if name not in self._outputs:
            self._outputs[name] = self._output(name, self.prepared.observables[name])
        return self._outputs[name]

    def _output(self, name: str, summed: ObservableSum) -> Output:
        for kind, site in summed.fixed_sites:
            if self.space.cell(kind, at := whole(self.scope.evaluate(site), "A site")) < 0:
                raise self._off_lattice(f"Observable '{name}' names site {at}, which", kind)
        instances = [
            each
            for template in summed.templates
            for each in self.rules.get(template) or self._place(template)
        ]
        if summed.axes is None:
            if not all(each.takes.shape[1] or each.puts.shape[1] for each in instances):
                raise InputError(f"Observable '{name}' is per site, but one of its rules names no site.")
            coordinates = [[self._rear_sites(each)] for each in instances]
            spans = [np.concatenate([each[0] for each in coordinates])]
        else:
            grid = self._grid(summed.axes, f"Observable '{name}'")
            coordinates = [[each.indices[index] for index in sorted(grid)] for each in instances]
            spans = [grid[index] for index in sorted(grid)]
        axes = tuple(np.arange(span.min(), span.max() + 1) if len(span) else span for span in spans)
        templates = []
        for each, positions in zip(instances, coordinates, strict=True):
            entry = np.zeros(len(each), np.int64)
            for axis, position in zip(axes, positions, strict=True):
                first = axis[0] if len(axis) else 0
                entry = entry * len(axis) + position - first
            templates.append((each, entry))
        return Output(axes, templates, summed.bounds, summed.cumulant)

    def _rear_sites(self, instances: Instances) -> Integers:
        """The site of the rearmost particle taken, or else put. Across a ring's seam it is not the lowest."""
        side, cells = instances.template.takes, instances.takes
        if not cells.shape[1]:
            side, cells = instances.template.puts, instances.puts
        written = [np.full(len(cells), instances.evaluate(site, self.scope)) for _, site in side.particles]
        return self.space.site[cells[np.arange(len(cells)), np.argmin(written, axis=0)]]

    def _off_lattice(self, subject: str, kind: int) -> InputError:
        first, last = self.space.ends[self.space.lattice_of[kind]]
        return InputError(f"{subject} lies off the lattice. Its sites must be within {first}..{last}.")

    def _grid(
        self, ranges: tuple[Range, ...], label: str, links: tuple[Link, ...] = ()
    ) -> dict[str, Integers]:
        """Each index as a column, with a row for each instance."""
        grid: dict[str, Integers] = {}
        count = 1
        for name, *ends in ranges:
            scope = self.scope.given(grid)
            low, high = (np.full(count, whole(scope.evaluate(end), f"{label}: a limit")) for end in ends)
            if (linked := _neighbours(name, grid, links)) is not None:
                rows, values = linked
                inside = (low[rows] <= values) & (values <= high[rows])
                rows, values = rows[inside], values[inside]
            else:
                lengths = np.maximum(high - low + 1, 0)
                if (total := int(lengths.sum())) > MAX_INSTANCES:
                    raise LimitError(
                        f"{label} has {total:,} instances; at most {MAX_INSTANCES:,} are supported."
                    )
                rows, values = runs(low, lengths)
            grid = {key: column[rows] for key, column in grid.items()} | {name: values}
            count = len(rows)
        return grid

    def _place(self, template: Template) -> list[Instances]:
        space, grid = self.space, self._grid(template.indices, template.label, template.links)
        count = len(next(iter(grid.values()), [0]))
        takes = np.empty((count, len(template.takes.particles)), np.int64)
        puts = np.empty((count, len(template.puts.particles)), np.int64)
        instances = Instances(template, space, grid, takes, puts)
        for cells, side in ((takes, template.takes), (puts, template.puts)):
            for column, (kind, site) in enumerate(side.particles):
                sites = whole(instances.evaluate(site, self.scope), f"{template.label}: a site")
                cells[:, column] = space.cell(kind, sites)
        instances.keep(np.hstack([takes, puts]).min(axis=1, initial=0) >= 0)
        names_sites = template.takes.particles or template.puts.particles
        if template.is_rule and not len(instances) and names_sites and not template.links:
            kind = (template.takes.particles + template.puts.particles)[0].kind
            first, last = space.ends[space.lattice_of[kind]]
            # A hop has no place on a lattice with room for one particle, and that is no mistake.
            if not template.indices or last - first >= space.sizes[kind]:
                raise self._off_lattice(f"{template.label} can never fire, because it", kind)
        for guard in template.guards:
            instances.keep(np.full(len(instances), instances.evaluate(guard, self.scope), dtype=bool))
        self._note_lists(instances)
        if not template.is_rule:
            instances.takes = instances.puts = distinct(instances.takes)
        fits = np.ones(len(instances), bool)
        for cells in (instances.takes, instances.puts):
            for a, b in itertools.combinations(cells.T, 2):
                fits &= ~space.overlap(a, b)
        if template.is_rule and template.indices and len(fits) > max(space.sizes) and not fits.any():
            raise InputError(
                f"{template.label} can never fire: its particles overlap. Space them by their size."
            )
        instances.keep(fits)
        return self._by_amounts(instances)

    def _by_amounts(self, instances: Instances) -> list[Instances]:
        """Split instances where an amount depends on an index, as the size of a burst does."""
        template, counters = instances.template, len(self.space.counters)
        if not len(instances) or not template.takes.counts + template.puts.counts:
            return [replace(instances, counts_taken=(0,) * counters, counts_put=(0,) * counters)]
        amounts = np.zeros((len(instances), 2, counters), np.int64)
        for column, side in enumerate((template.takes, template.puts)):
            for counter, node in side.counts:
                amount = whole(instances.evaluate(node, self.scope), f"{template.label}: an amount")
                if (least := np.min(amount)) < 0:
                    raise InputError(
                        f"{template.label} has a negative amount, {least}. It must be 0 or more."
                    )
                amounts[:, column, counter] += amount
        different, which = np.unique(amounts, axis=0, return_inverse=True)
        parts = [
            replace(instances, counts_taken=tuple(taken), counts_put=tuple(put), cache={})
            for taken, put in different.tolist()
        ]
        for k, part in enumerate(parts):
            part.keep(which.ravel() == k)
        return parts

    def _note_lists(self, instances: Instances) -> None:
        """Widen `spans` to the indices at which these instances read each per-site list."""

        def visit(node: object, scope: Scope) -> None:
            if not isinstance(node, Node):
                return
            if node.op == "item":
                name = node.args[0]
                used = [whole(scope.evaluate(index), f"An index of {name}") for index in node.args[1:]]
                low, high = [np.min(each) for each in used], [np.max(each) for each in used]
                old_low, old_high = self.spans.get(name, (low, high))
                self.spans[name] = np.array([np.minimum(old_low, low), np.maximum(old_high, high)])
            elif node.op in ("sum", "product"):
                for inner in scope.loop(node):
                    visit(node.args[3], inner)
            elif node.op == "if" and is_structural(node.args[0]):
                visit(node.args[1 if scope.evaluate(node.args[0]) else 2], scope)
            else:
                for arg in node.args:
                    visit(arg, scope)

        for tree in (tree for each in instances.template.coefficients for tree in (each.weight, each.factor)):
            if tree and len(instances) and any(node.op == "item" for node in walk(tree)):
                together = [self.scope.given(instances.indices)]
                for scope in together if is_straight(tree) else instances.scopes(self.scope):
                    visit(tree, scope)


def runs(first: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """Join the ranges of `lengths[k]` numbers from `first[k]` on. Returns each one's k, and the numbers."""
    rows = np.repeat(np.arange(len(lengths)), lengths)
    return rows, np.arange(len(rows)) + (first - np.cumsum(lengths) + lengths)[rows]


def _neighbours(
    index: str, grid: Mapping[str, Integers], links: tuple[Link, ...]
) -> tuple[Integers, Integers] | None:
    """If an edge ties `index` to one in the grid: a row of the grid for each neighbour, and the neighbour."""
    for source, target, edges in links:
        for known, wanted, step in ((source, target, 1), (target, source, -1)):
            if wanted == index and known in grid:
                starts, ends = np.array(sorted(edge[::step] for edge in edges)).T
                first, stop = (np.searchsorted(starts, grid[known], side) for side in ("left", "right"))
                rows, places = runs(first, stop - first)
                return rows, ends[places]
    return None


def layout_for(prepared: Prepared, values: Mapping[str, Any]) -> Layout:
    structural = {name: values[name] for name in sorted(prepared.structural)}
    key = tuple(structural.values())
    layout = prepared.layouts.pop(key, None) or Layout(prepared, structural)
    prepared.layouts[key] = layout
    if len(prepared.layouts) > 8:
        prepared.layouts.pop(next(iter(prepared.layouts)), None)
    return layout
