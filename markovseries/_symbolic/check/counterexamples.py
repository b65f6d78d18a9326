"""Look for a counterexample: at the smallest sizes, and around each number in the claim and its model."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import sympy

from markovseries._base.errors import Error, LimitError
from markovseries._model.variables import names_in
from markovseries._symbolic.claims.claim import Claim
from markovseries._symbolic.claims.evaluation import Bindings, Evaluator, Undefined
from markovseries._symbolic.claims.verdict import Verdict
from .solved_model import Unresolved
from .spot_checks import Check, residual_formula, state_at
from .trial_rates import Draw, Point, draws_for

MOST_SIZES = 24
_MOST_STATES, _MOST_WHOLE_STATES = 150, 30  # Past these, the next size is not tried.
_LARGEST_FAR_SIZE = 2000  # a length to the power of the order
_LARGEST_OTHER, _LARGEST_WHOLE_LATTICE = 150, 8
_MOST_RATES = 500  # A model that reads more at a small size is too slow to go on with.
_THOROUGH = (0, 4)  # After so many sizes have held, the next one gets every draw.
_MOST_SYMBOLS, _MOST_COEFFICIENTS = 12, 24  # Beyond these, a residual is given as a number only.


class Search:
    """The sizes tried so far for one claim. Each method that tries more returns a refutation, or None."""

    def __init__(self, claim: Claim, is_thorough: bool = True) -> None:
        self.claim, self._wholes, self._is_thorough = claim, claim.setting.wholes, is_thorough
        self.held: list[dict[str, int]] = []  # the sizes at which the engine agreed
        self.error = ""  # why the engine failed, if it did at every size
        self.states = 0  # the most that one size has had
        self.is_exact = True  # until some size needs floats
        self.is_too_large = False  # for the engine, at one of the smallest sizes
        self.has_applied = False  # to some state or index
        self._generic, self._special = draws_for(claim)
        self._tried: dict[tuple[int, ...], Verdict | None] = {}
        self._first = 0 if claim.setting.length is None else -1  # The sizes up to this one are done.
        self._lengths_held, self._has_solved, self._most_rates = 0, False, 0
        self._is_growing = True  # A far size says nothing of what the next small one costs.

    def smallest(self, count: int) -> Verdict | None:
        """Try the first whole parameter from its least value up, until `count` values have held."""
        while self._lengths_held < count and self._can_grow:
            self._first, self._is_growing = self._first + 1, True
            if (refuted := self._first_failure(self._sizes(self._first))) is not None or not self._wholes:
                return refuted
            self._lengths_held += any(size[str(self._wholes[0])] == self._first for size in self.held)
        return None

    @property
    def _can_grow(self) -> bool:
        most_states = _MOST_WHOLE_STATES if self.claim.order is None else _MOST_STATES
        is_quick = self.states <= most_states and self._most_rates <= _MOST_RATES and not self.is_too_large
        return is_quick and self._first < 2 * MOST_SIZES

    def around(self, numbers: Iterable[int]) -> Verdict | None:
        """Try each whole parameter near these `numbers`, where the claim's truth may change."""
        self._is_growing = False
        if not self._wholes:
            return None
        for first in sorted({n + k for n in numbers for k in range(-1, 4) if n + k > self._first}):
            if self._is_in_reach(first) and (refuted := self._first_failure(self._sizes(first))) is not None:
                return self._lowest(refuted, first)
        near = sorted({n + k for n in numbers for k in (-1, 0, 1) if 3 < n + k < _LARGEST_OTHER})
        for other, place in itertools.product(near, range(1, len(self._wholes))):
            firsts = filter(self._is_in_reach, dict.fromkeys((1, 2, 3, other, other + 2, 2 * other + 3)))
            others = [other if k == place else 1 for k in range(1, len(self._wholes))]
            if (refuted := self._first_failure([first, *others] for first in firsts)) is not None:
                return refuted
        return None

    def _is_in_reach(self, first: int) -> bool:
        if self.claim.order is None:
            return first <= (_LARGEST_OTHER if self.claim.setting.length is None else _LARGEST_WHOLE_LATTICE)
        return first ** max(self.claim.order, 1) <= _LARGEST_FAR_SIZE

    def _lowest(self, refuted: Verdict, first: int) -> Verdict:
        """A refutation at a lower size, found by bisection from the last size that held."""
        passed = [size[0] for size, found in self._tried.items() if found is None and size[0] < first]
        low = max([self._first, *passed])
        while first - low > 1:
            middle = (low + first) // 2
            if (lower := self._first_failure(self._sizes(middle))) is None:
                low = middle
            else:
                refuted, first = lower, middle
        return refuted

    def _sizes(self, first: int) -> Iterator[Sequence[int]]:
        """Sizes that start with `first`. The others run from 1 to 3, singly or all equal if they are many."""
        for others in itertools.product((1, 2, 3), repeat=max(len(self._wholes) - 1, 0)):
            if len(others) <= 2 or others.count(1) >= len(others) - 1 or len(set(others)) == 1:
                yield (first, *others)[: len(self._wholes)]

    def _first_failure(self, sizes: Iterable[Sequence[int]]) -> Verdict | None:
        return next((refuted for size in sizes if (refuted := self.at(size)) is not None), None)

    def at(self, numbers: Sequence[int]) -> Verdict | None:
        """A refutation at these values of the whole parameters."""
        if (key := tuple(numbers)) not in self._tried:
            size = dict(zip(self._wholes, numbers, strict=True))
            is_claimed = _holds([self.claim.sizes], size, Point(Draw(), size))
            self._tried[key] = self._draw_by_draw(size) if is_claimed else None
        return self._tried[key]

    def _draw_by_draw(self, size: Bindings) -> Verdict | None:
        """Try one size. Most sizes get one draw that applies, and the generic draws take turns at that."""
        claim, has_held = self.claim, False
        turn = len(self.held) % len(self._generic) if self.is_exact else 0
        for draw in (*self._generic[turn:], *self._generic[:turn], *self._special):
            point = Point(draw, size)
            if not _holds(claim.setting.conditions, size, point):
                continue
            try:
                check = Check(claim, size, point.__getitem__)
                instances = check.instances(claim.when)
                self._note(check, point, instances)
                needs_value = draw.is_generic and self._stays_undefined(check, size, draw, instances)
                failing = check.mismatch(instances, needs_value)
            except (Error, Undefined, Unresolved) as error:  # such as too small a size, or a negative rate
                is_limit = isinstance(error, LimitError)
                if not self._has_solved and not (is_limit and self.error):
                    self.error = str(error)
                if is_limit and self.is_exact and claim.setting.length is not None:
                    self.is_too_large |= self._is_growing
                    break
                continue
            self._has_solved, self.error = True, ""
            if failing is not None:
                return self._refutation(check, size, point, failing)
            has_held |= bool(instances) and not check.candidates.is_sample
            is_thorough = self._is_thorough and len(self.held) in _THOROUGH[: 2 if self.is_exact else 1]
            depends_on_rates = names_in(claim.when) & claim.setting.rates
            if not (is_thorough if instances else depends_on_rates):
                break
        self.held += [_by_name(size)] * has_held
        return None

    def _note(self, check: Check, point: Point, instances: list[Bindings]) -> None:
        """Record what a check cost, which decides whether larger sizes are tried."""
        self.is_exact &= check.solved.is_exact
        self.has_applied |= bool(instances)
        if self._is_growing:
            states = max(len(check.solved.states), len(instances) * self.claim.is_about_every_state)
            self.states = max(self.states, states * check.solved.is_exact)
            self._most_rates = max(self._most_rates, len(point))

    def _stays_undefined(self, check: Check, size: Bindings, draw: Draw, instances: list[Bindings]) -> bool:
        """Whether a case with no value has none at other rates too, so that its 0 was no accident."""
        undefined = next((each for each in instances if check.residual(each) is None), None)
        if undefined is None:
            return False
        return Check(self.claim, size, Point(draw, size, seed=1).__getitem__).residual(undefined) is None

    def _refutation(self, check: Check, size: Bindings, point: Point, instance: Bindings) -> Verdict:
        claim, values, value = self.claim, check.solved.values(), check.residual(instance)
        residual = sympy.nan if value is None else sympy.sympify(value)
        coefficients = len(check.solved.states) * (3 if claim.order is None else claim.order)
        if residual.is_Rational and len(point) <= _MOST_SYMBOLS and coefficients <= _MOST_COEFFICIENTS:
            residual = residual_formula(claim, size, instance) or residual
        state = state_at(claim, instance)
        return Verdict(
            "refuted", _by_name(size), list(self.held), state, residual, dict(point), values=values
        )


def _by_name(size: Bindings) -> dict[str, int]:
    return {str(whole): n for whole, n in size.items()}


def _holds(tests: Iterable[sympy.Basic], size: Bindings, point: Point) -> bool:
    try:
        return all(Evaluator(point.__getitem__)(test, size) for test in tests)
    except Undefined:
        return False
