"""The terms of rules or of observables: each instance once for each power of the small parameter."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.types import Floats, Indices, Integers, Mask, Scalars
from markovseries._compile.binding import BoundModel, Rates, RateTable, bad_value
from markovseries._compile.flat_rules import by_power, compile_rules
from markovseries._compile.formulas.exact_signs import LARGEST_COUNT, has_sure_sign
from markovseries._compile.values import is_negative
from .packing import PackedStates
from .term_index import Changes, Index, changes_of, index_of


class Overflow(InputError):
    """A value is not finite in a state with these counts."""

    counts: tuple[int, ...]


class Terms:
    """Compiled terms. In exact arithmetic kernels see only signs, and NaN where floats are unsure of one."""

    def __init__(self, bound: BoundModel, tables: list[RateTable], maxima: Sequence[float]) -> None:
        self.space, self.exact = bound.space, bound.exact
        self.members = by_power(tables)
        lengths = [len(member.instances) for member in self.members]
        self._starts = np.cumsum([0, *lengths])
        self._member_of = np.repeat(np.arange(len(lengths)), lengths)
        amounts = [count for member in self.members for count in member.instances.counts_put]
        are_counts_small = max([0, *bound.layout.initial[1], *amounts]) < LARGEST_COUNT
        compiled = [_signs(each, are_counts_small) for each in self.members] if self.exact else self.members
        self.table = compile_rules(bound, compiled, maxima)
        self.powers = self._by_term([member.rates[0].power for member in self.members], np.int64)
        self.weights = np.concatenate([np.zeros(0), *(member.rates[0].weights for member in self.members)])
        self._is_rule = self._by_term([member.instances.template.is_rule for member in self.members], bool)
        self._has_factor = self._by_term([bool(member.rates[0].factors) for member in self.members], bool)
        # The terms of one instance are known by the one with the lowest power.
        offsets = [k * len(table.instances) for table in tables for k in range(len(table.rates))]
        self._lowest_term = np.arange(len(self.powers)) - self._by_term(offsets, np.int64)
        self.index = functools.cache(self.index_for)
        self.changes = functools.cache(self._changes)

    def _by_term(self, by_member: Sequence[object], dtype: type) -> np.ndarray:
        return np.array(by_member, dtype)[self._member_of]

    @functools.cached_property
    def names(self) -> np.ndarray:
        return self._by_term([member.instances.template.name for member in self.members], object)

    def _unpacked(self, reference: tuple[int, ...]) -> Integers:
        state = np.zeros(self.space.cells + len(self.space.counters), np.int64)
        state[list(reference)] = 1
        return state

    def index_for(self, reference: tuple[int, ...], inverted: Mask | None = None) -> Index:
        inverted = np.zeros(len(self.powers), bool) if inverted is None else inverted
        return index_of(self.table, self.powers, self._unpacked(reference), inverted)

    def _changes(self, reference: tuple[int, ...]) -> Changes:
        return changes_of(self.table, self.members, self.space, self._unpacked(reference))

    def densities_of(self, cells: Integers) -> Mask:
        """The terms that are a number if one of these cells is occupied, and 0 if not."""
        chosen = [
            np.isin(member.instances.takes[:, 0], cells) & (member.rates[0].power == 0)
            if member.is_density
            else np.zeros(len(member.instances), bool)
            for member in self.members
        ]
        return np.concatenate([np.zeros(0, bool), *chosen])

    def _instance(self, term: int) -> tuple[RateTable, int]:
        """A term's table, and its instance there."""
        member = self._member_of[term]
        return self.members[member], int(term - self._starts[member])

    def decide(
        self, states: PackedStates, starts: Integers, term: Indices, value: Floats, is_checked: bool = True
    ) -> Scalars:
        """Check the values that a kernel has listed for `states`, and return them in the model's numbers.

        In exact arithmetic `value` is left with their signs.
        """
        numbers = self.weights[term] if self.exact else value
        undecided = np.flatnonzero(self._has_factor[term]) if self.exact else np.zeros(0, np.int64)
        if len(undecided):
            sources = states[np.searchsorted(starts, starts[0] + undecided, "right") - 1]
            for edge, (cells, counts) in zip(undecided.tolist(), sources, strict=True):
                table, instance = self._instance(term[edge])
                try:
                    numbers[edge] *= table.rates[0].factor(instance, cells, counts)
                except (ZeroDivisionError, OverflowError):
                    numbers[edge] = math.inf
                value[edge] = _sign(numbers[edge])
        if is_checked and not (value.min(initial=0) >= 0 and value.max(initial=0) < math.inf):
            self._check(states, starts, term, value, numbers)
        return numbers

    def _check(
        self, states: PackedStates, starts: Integers, term: Indices, value: Floats, numbers: Scalars
    ) -> None:
        """Values must be finite, and the leading one of a rate must not be negative."""
        is_bad = ~np.isfinite(value)
        source = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        if (is_negative_rate := (value < 0) & self._is_rule[term]).any():
            used = np.flatnonzero(value)
            instances = source[used] * len(self.powers) + self._lowest_term[term[used]]
            leading = used[np.unique(instances, return_index=True)[1]]
            is_bad[leading] |= is_negative_rate[leading]
        for edge in np.flatnonzero(is_bad)[:1]:
            table, instance = self._instance(term[edge])
            cells, counts = states[source[edge]]
            error = bad_value(table.instances, instance, self.space.label(cells, counts), numbers[edge])
            if not (self.exact or np.isfinite(value[edge])):
                error = Overflow(*error.args)
                error.counts = counts
            raise error


def _sign(number: object) -> float:
    """An exact number's sign. A formula counts as positive, and a float comes from something undefined."""
    if isinstance(number, float | complex) and number != 0:
        return math.inf
    return 0.0 if number == 0 else -1.0 if is_negative(number) else 1.0


def _signs(member: RateTable, are_counts_small: bool) -> RateTable:
    """A table with signs for weights. It keeps its factors only if floats are sure of their signs."""
    (rates,) = member.rates
    signs = np.array([_sign(weight) for weight in rates.weights])
    if rates.factors and are_counts_small and all(map(has_sure_sign, rates.factors)):
        return RateTable(member.instances, [Rates(rates.power, signs, rates.factors)])
    if rates.factors:
        signs[signs != 0] = math.nan
    return RateTable(member.instances, [Rates(rates.power, signs, None)])
