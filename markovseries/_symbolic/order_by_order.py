"""A claim in the small parameter, order by order. On a lattice each order holds only from some length on.

Each stationary value becomes sum(c_n * small ** n), and both sides are expanded. Equal powers give one claim
about coefficients for each order. The length from which it holds is only guessed, and then proved with it.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Expression, Formula
from markovseries._compile.preparation import taylor
from markovseries._model.coefficients import Coefficient
from .algebra.positivity import is_nonzero
from .check.counterexamples import Search
from .claims.claim import Claim
from .claims.provable_formulas import leading_divisors
from .claims.setting import Setting
from .claims.verdict import Verdict
from .decision import decide

_SPARE_SITES = 3  # A claim holds on long lattices if it does at so many lengths in a row.
_OTHER_SIZES = (1, 2, 3)
_STATUSES = ("undecided", "checked", "proved")


def coefficient_claims(claim: Claim, setting: Setting, last: int) -> Iterator[Claim]:
    """A claim for each order up to the `last`. `setting` is the claim's, with the small parameter free."""
    small = sympy.Symbol(setting.model.structure.expansion_parameter())
    if claim.is_about_every_state or not _is_polynomial(claim):
        raise InputError(
            "To an order, a claim must be a polynomial in stationary values that name a state or an "
            "observable. Multiply out its denominators."
        )

    def at_order(symbol: Coefficient, order: int) -> Coefficient:
        return Coefficient(sympy.Integer(order), *symbol.args[1:])

    series = {each: sum(at_order(each, n) * small**n for n in range(last + 1)) for each in claim.symbols}
    lhs, rhs = (_expanded(side.xreplace(series), small, last) for side in (claim.lhs, claim.rhs))
    when = sympy.And(*(test for test in sympy.And.make_args(claim.when) if not test.has(small)))
    for divisor in leading_divisors(claim.lhs - claim.rhs, small):
        known = setting.region.within(variables=[*claim.indices, *divisor.atoms(sympy.Dummy)])
        if is_nonzero(divisor, known):
            continue
        if divisor.has(sympy.Dummy):
            raise InputError(f"The claim's series in {small} changes where {divisor} is 0. Fix its sizes.")
        when &= sympy.Ne(divisor, 0)
    for n in range(last + 1):
        subjects = tuple(at_order(symbol, n) for symbol in claim.subjects)
        if subjects or (lhs[n] - rhs[n]).has(Coefficient):
            yield Claim(setting, lhs[n], rhs[n], when, subjects)


def _is_polynomial(claim: Claim) -> bool:
    """Whether the claim takes only whole, positive powers of its stationary values."""
    masks = {symbol: sympy.Dummy() for symbol in claim.symbols}
    powers = sympy.Tuple(claim.lhs, claim.rhs).xreplace(masks).atoms(sympy.Pow)
    unknowns = masks.values()
    return all(power.is_polynomial(*unknowns) is not False for power in powers if power.has(*unknowns))


def _expanded(expr: Expression, small: sympy.Symbol, last: int) -> list[Expression]:
    """The coefficients of `expr` in `small`, up to the power `last`."""
    try:
        found, _ = taylor(expr, small, last)
        return [found.get(n, sympy.S.Zero) for n in range(last + 1)]
    except InputError:
        pass
    masks = {symbol: sympy.Dummy() for symbol in expr.atoms(Coefficient, sympy.Indexed)}
    functions = expr.atoms(sympy.Function, sympy.Min, sympy.Max, sympy.Sum, sympy.Product)
    is_plain = all(isinstance(each, sympy.exp | sympy.log) for each in functions)
    if is_plain and not any(power.exp.free_symbols for power in expr.atoms(sympy.Pow) if power.has(small)):
        series = sympy.expand(sympy.series(expr.xreplace(masks), small, 0, last + 1).removeO())
        if series.is_polynomial(small):
            shown = {mask: symbol for symbol, mask in masks.items()}
            return [sympy.factor(series.coeff(small, n)).xreplace(shown) for n in range(last + 1)]
    raise InputError(
        f"The claim has no power series in {small} that is the same for all sizes. "
        f"Multiply out any division by {small}, or fix its sizes."
    )


def decide_to_order(claims: list[Claim], given: list[Claim]) -> Verdict:
    """The weakest verdict of all orders. Unless `when` limits the length, each is claimed if long enough."""
    verdicts: list[Verdict] = []
    starts: dict[tuple[int, ...], int] = {}
    for claim in claims:
        length = claim.setting.length
        if length is not None and not claim.limits_length:
            claim = replace(claim, when=claim.when & _long_enough(claim, starts))
        verdict = decide(claim, [each for each in given if (each.order or 0) <= (claim.order or 0)])
        if verdict.status == "refuted":
            return replace(verdict, order=claim.order, orders=[*verdicts, verdict])
        verdicts.append(verdict)
    weakest = min(reversed(verdicts), key=lambda each: _STATUSES.index(each.status))
    assumes = dict.fromkeys(each for verdict in verdicts for each in verdict.assumes)
    return replace(
        weakest,
        when=verdicts[-1].when,
        assumes=list(assumes) if weakest.status == "proved" else [],
        order=claims[-1].order,
        orders=verdicts,
    )


def _long_enough(claim: Claim, starts: dict[tuple[int, ...], int]) -> Condition:
    """The condition length >= a + b . sizes, on or above the least lengths at which the claim holds.

    `starts` has those lengths by the other sizes, and carries them from one order to the next.
    """
    length, *others = claim.setting.wholes
    search, base = Search(claim, is_thorough=False), (1,) * len(others)
    rows = [[(*base[:k], n, *base[k + 1 :]) for n in _OTHER_SIZES] for k in range(len(others))]
    kinds = [kind for kind in claim.setting.model.structure.kinds if kind.lattice]
    for sizes in dict.fromkeys([base, *itertools.chain(*rows)]):
        known = dict(zip(others, map(sympy.Integer, sizes), strict=True))
        widths = (claim.setting.plain(kind.size).xreplace(known) for kind in kinds)
        longest = ((claim.order or 0) + 1) * max(int(each) if each.is_Integer else 1 for each in widths) + 2
        failing = (n for n in range(longest + _SPARE_SITES, 0, -1) if search.at((n, *sizes)) is not None)
        last_failure = min(next(failing, 0), longest)
        starts[sizes] = max(last_failure + 1, starts.get(sizes, 0))
    slopes = [max(0, *(starts[b] - starts[a] for a, b in itertools.pairwise(row))) for row in rows]

    def rise(sizes: Iterable[Formula]) -> Expression:
        return sum(slope * size for slope, size in zip(slopes, sizes, strict=True))

    bound = max(start - rise(sizes) for sizes, start in starts.items()) + rise(others)
    return sympy.true if bound == 1 else length >= bound


def first_failing_order(claims: list[Claim], size: dict[str, int]) -> int | None:
    for claim in claims:
        if Search(claim, is_thorough=False).at(list(size.values())) is not None:
            return claim.order
    return None
