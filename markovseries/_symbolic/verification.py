"""Prove or refute a claim about coefficients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction

import sympy

from .. import _progress as progress
from .._declaration.model import Model
from .._errors import Error, InputError
from .._types import Condition, Expression, Values
from .balance import substitutions
from .checks import Check, free_sizes
from .claims import Claim
from .proofs import prove
from .regions import Undecided

_QUICK_SIZES = 5  # checked before a proof is tried
_MOST_SIZES = 24
_MOST_STATES = 150
_LARGEST_HINT = 2000


@dataclass(frozen=True)
class Verdict:
    """What `verify` found. It is neither true nor false: compare its `status`.

    Attributes
    ----------
    status : str
        "proved", "checked", "refuted" or "undecided".
    size : dict
        Where a proof starts, or the claim first fails.
    sizes : list of dict
        Where it was seen to hold.
    state, residual, point
        Of a refutation: where it fails, and left side minus right side, as a formula or at the rates `point`.
    reason : str
        Why there is no proof.

    Examples
    --------
    >>> L, beta = sympy.symbols("L beta")
    >>> verdict = ms.verify(ms.load_model("tasep"), sympy.Eq(ms.coefficient(1, "density", L), beta))
    >>> verdict.status, verdict.size
    ('refuted', {'L': 1, 'ell': 1})
    """

    status: str
    size: dict[str, int] = field(default_factory=dict)  # where a proof starts, or a claim first fails
    sizes: list[dict[str, int]] = field(default_factory=list)  # where it was seen to hold
    state: Expression | None = None
    residual: Expression | None = (
        None  # left side minus right side: a formula, or for large sizes a number at `point`
    )
    point: dict[Expression, Fraction] = field(default_factory=dict)
    reason: str = ""

    def __bool__(self) -> bool:
        raise InputError(
            "A verdict is not true or false. Compare its status, as in verdict.status == 'proved'."
        )

    def __repr__(self) -> str:
        if self.status == "proved":
            return " ".join(["proved", *(f"for every {name} >= {n}" for name, n in self.size.items())])
        if self.status == "refuted":
            value = sympy.sympify(self.residual)
            residual = (
                str(value) if value.free_symbols else f"{value.evalf(4)} at the random rates in `point`"
            )
            place = ", ".join(filter(None, [_shown(self.size), str(self.state)]))
            return (
                f"refuted at {place}: residual {residual if len(residual) < 400 else residual[:400] + ' ...'}"
            )
        if self.status == "checked":
            listed = _listed(self.sizes) or "the one given"
            return f"holds for the sizes checked ({listed}). Not proved: {self.reason}"
        return f"undecided: {self.reason}"


def _shown(size: dict[str, int]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in size.items())


def _listed(sizes: list[dict[str, int]]) -> str:
    spans = {name: range(min(s[name] for s in sizes), max(s[name] for s in sizes) + 1) for name in sizes[0]}
    if math.prod(map(len, spans.values())) == len(sizes):
        return ", ".join(f"{name} = {span[0]}..{span[-1]}" for name, span in spans.items())
    return "; ".join(map(_shown, sizes))


def verify(
    model: Model,
    claim: sympy.Eq,
    when: Condition | None = None,
    *,
    values: Values | None = None,
    given: Iterable[sympy.Eq] = (),
) -> Verdict:
    """Prove or refute a closed form for coefficients, for all positive rates.

    Parameters
    ----------
    model : Model
    claim : sympy.Eq
        In the symbols that `coefficient` makes.
    when : sympy condition, optional
        It limits the claim's sites and sizes.
    values : mapping, optional
        Parameters to fix. All others are symbolic, defaults or not.
    given : list of sympy.Eq
        Closed forms of first order for a proof to use. They are proved, and not assumed.

    Returns
    -------
    Verdict

    Raises
    ------
    InputError
        If the claim is not about this model's coefficients.

    Examples
    --------
    >>> L, beta = sympy.symbols("L beta")
    >>> verdict = ms.verify(ms.load_model("tasep"), sympy.Eq(ms.coefficient(1, "density", L), 1 / beta))
    >>> verdict
    proved for every L >= 1
    """
    if not isinstance(model, Model):
        raise InputError("Claims need a Model declared by rules. For a Chain, compare with derive.")
    fixed = substitutions(model, values)
    stated, hints = Claim(model, claim, when, fixed), [Claim(model, each, None, fixed) for each in given]
    with progress.job("verify"):
        return _verdict(stated, hints)


def _verdict(stated: Claim, hints: list[Claim]) -> Verdict:
    search = _Search(stated)
    if (refuted := search.run(_QUICK_SIZES)) is not None:
        return refuted
    try:
        if not search.names:
            return search.without_sizes()
        progress.stage("proving")
        regions = prove(stated, hints)
        length = sympy.Symbol(search.names[0])
        start = next(
            n for n in itertools.count(-1) if any(not r.within(n - length).is_empty for r in regions)
        )
        return Verdict("proved", {length.name: start})
    except (Undecided, ZeroDivisionError) as failure:
        reason = str(failure) or "it divides by zero"
    if (refuted := search.run(_MOST_SIZES)) is not None or (refuted := search.follow_hints()) is not None:
        return refuted
    if not search.held:
        cause = "" if search.solved else f" {search.error}"
        return Verdict("undecided", reason=f"{reason}, and no size could be checked.{cause}")
    return Verdict("checked", sizes=sorted(search.held, key=lambda size: list(size.values())), reason=reason)


class _Search:
    """Checks sizes from the smallest up."""

    def __init__(self, claim: Claim) -> None:
        self.claim, self.names = claim, free_sizes(claim)
        self.held: list[dict[str, int]] = []
        self.length, self.done, self.error, self.solved = -1, 0, "", False

    def _sizes(self, length: int, choices: tuple[int, ...]) -> Iterator[dict[str, int]]:
        for others in itertools.product(choices, repeat=max(len(self.names) - 1, 0)):
            yield dict(zip(self.names, (length, *others), strict=False))

    def _check(self, length: int, others: tuple[int, ...] = (1, 2, 3)) -> tuple[Verdict | None, int]:
        """A refutation, if any, and the number of states solved."""
        states = 0
        for size in self._sizes(length, others):
            try:
                self.last = check = Check(self.claim, size)
            except Error as error:  # such as a size too small for the model
                self.error = str(error)
                continue
            self.solved = True
            instances = list(check.instances())
            if found := check.mismatch(instances):
                return Verdict(
                    "refuted", size, list(self.held), found.state, found.residual, found.point
                ), states
            self.held += [size] * bool(instances)
            states = max(states, len(check.numeric.states))
        return None, states

    def run(self, count: int) -> Verdict | None:
        while self.done < (count if self.names else 1) and self.length < 2 * _MOST_SIZES:
            self.length += 1
            before = len(self.held)
            verdict, states = self._check(self.length)
            self.done = _MOST_SIZES if states > _MOST_STATES else self.done + (len(self.held) > before)
            if verdict is not None:
                return verdict
        return None

    def follow_hints(self) -> Verdict | None:
        """A number in the claim may be the size at which it changes."""
        numbers = {
            abs(n)
            for part in (self.claim.rhs, self.claim.lhs, self.claim.when)
            for r in part.atoms(sympy.Rational)
            for n in (r.p, r.q)
        }
        lengths = sorted({n + k for n in numbers for k in range(-1, 4) if n + k > self.length})
        for length in lengths if self.names else ():
            if length**self.claim.order <= _LARGEST_HINT and (verdict := self._check(length)[0]) is not None:
                # Step down, since it may already fail below the hint.
                while length - 1 > self.length and (lower := self._check(length - 1)[0]) is not None:
                    verdict, length = lower, length - 1
                return verdict
        near = {n + k for n in numbers for k in (0, 1) if 3 < n + k < _MOST_STATES and self.names[1:]}
        for other in sorted(near):
            for length in (1, 2, 3, other + 2, 2 * other + 3):
                if (verdict := self._check(length, (other,))[0]) is not None:
                    return verdict
        return None

    def without_sizes(self) -> Verdict:
        """With no lattice and no size to vary, an identity in symbolic rates is a proof."""
        claim = self.claim
        if any(kind.lattice for kind in claim.model.structure.kinds) or claim.indices or not self.held:
            raise Undecided("the size is fixed, or the claim ranges over a counter")
        try:
            if self.last.formula({}) == 0:
                return Verdict("proved")
        except InputError as error:
            raise Undecided(str(error)) from None
        raise Undecided("it is no identity in the rates")
