"""Decide one claim: look for a counterexample, then for a proof, and try any proof against the engine."""

from dataclasses import replace

import sympy

from markovseries._base import progress
from markovseries._base.errors import Error
from .algebra.positivity import factors_that_may_vanish
from .algebra.rational_functions import Field
from .algebra.regions import Region, Undecided
from .check.counterexamples import MOST_SIZES, Search
from .check.spot_checks import Check
from .claims.claim import Claim
from .claims.matrix_products import MatrixClaim
from .claims.provable_formulas import check_provable, denominators
from .claims.verdict import Verdict
from .equations.local_generator import LocalGenerator
from .prove.coefficient_proofs import prove_coefficients
from .prove.distributions import distribution_in, prove_distribution
from .prove.telescoping import telescope

_QUICK_SIZES = 5  # checked before a proof is tried
_SMALL_STATES, _SMALL_WHOLE_STATES = 100, 16  # of a model that can be solved in formulas


def decide(claim: Claim, given: list[Claim]) -> Verdict:
    progress.stage("checking sizes")
    search = Search(claim)
    if (refuted := search.smallest(_QUICK_SIZES)) is None:
        refuted = search.around(claim.numbers)
    # Of a false matrix product, the failed proof names the relation that is wrong.
    if refuted is not None and not isinstance(claim, MatrixClaim):
        return refuted
    progress.stage("proving")
    try:
        regions, assumed = prove(claim, given, search)
    except (Undecided, ZeroDivisionError) as failure:
        return _without_proof(claim, search, refuted, str(failure) or "it divides by zero")
    start = {str(whole): min(region.least(whole) for region in regions) for whole in claim.setting.wholes[:1]}
    progress.stage("trying the proof")
    if refuted is not None or (refuted := search.around(list(start.values()))) is not None:
        return refuted
    if claim.order is None and not search.is_too_large:
        if not search.held and search.error:
            reason = f"the engine finds no steady state to try a proof on. {search.error}"
            return Verdict("undecided", reason=reason)
        if search.states and search.is_exact and not search.has_applied:
            return Verdict("undecided", reason="it applies to no state that was tried")
    assumes = _assumptions(claim, given, assumed)
    return Verdict("proved", start, _sorted(search.held), when=claim.when, assumes=assumes)


def _without_proof(claim: Claim, search: Search, refuted: Verdict | None, reason: str) -> Verdict:
    progress.stage("looking for a counterexample")
    if refuted is not None or (refuted := search.smallest(MOST_SIZES)) is not None:
        return replace(refuted, reason=reason if isinstance(claim, MatrixClaim) else "")
    if not search.held:
        return Verdict("undecided", reason=f"{reason}, and no size could be checked. {search.error}".strip())
    reason += "" if search.is_exact else ". The check was in floats"
    return Verdict("checked", sizes=_sorted(search.held), reason=reason, when=claim.when)


def _sorted(sizes: list[dict[str, int]]) -> list[dict[str, int]]:
    return sorted(sizes, key=lambda size: list(size.values()))


def prove(claim: Claim, given: list[Claim], search: Search) -> tuple[list[Region], list[str]]:
    """The sizes for which the claim holds, and what its proof assumes. Raises Undecided if there is none."""
    setting = claim.setting
    if isinstance(claim, MatrixClaim):
        generator = LocalGenerator(setting)
        sizes = claim.sizes_in(generator.sizes)
        return sizes, [*telescope(generator, claim.algebra, sizes), "the weights do not add up to 0"]
    for each in (claim, *given):
        check_provable(sympy.Tuple(each.lhs, each.rhs, each.domain), setting.rates)
    reasons = []
    most_states = _SMALL_WHOLE_STATES if claim.order is None else _SMALL_STATES
    if search.is_exact and search.states <= most_states and search.held and not setting.wholes:
        try:
            return [setting.region], Field.run(lambda field: _prove_identity(claim, field))
        except (Undecided, Error) as reason:
            reasons.append(str(reason).rstrip("."))
    try:
        if claim.order is not None:
            return prove_coefficients(claim, given), []
        if (stated := distribution_in(claim)) is not None:
            return prove_distribution(claim, stated)
        raise Undecided("it is no distribution, and no claim about one small model; give an `order`")
    except (Undecided, Error) as reason:
        raise Undecided(" and ".join([*reasons, str(reason).rstrip(".")])) from None


def _prove_identity(claim: Claim, field: Field) -> list[str]:
    """Prove a claim with no size to vary, by solving its model in symbolic rates. Returns the assumptions."""
    check = Check(claim, {}, field)
    instances = check.instances(claim.domain)
    if not check.candidates.is_complete or check.candidates.is_sample:
        raise Undecided("it ranges over a counter with no maximum, or over too many sites")
    if not instances:
        raise Undecided("it applies to no state")
    if check.mismatch(instances, needs_value=True) is not None:
        raise Undecided("it is no identity in the rates")
    rates = {field.formula(rate) for rate in check.solved.solution.space.value}
    factors = factors_that_may_vanish(sorted(rates, key=str), claim.setting.region)
    return [f"{factor} != 0" for factor in factors]


def _assumptions(claim: Claim, given: list[Claim], assumed: list[str]) -> list[str]:
    setting = claim.setting
    found = ["positive rates"] * bool(setting.rates)
    found += [f"{whole} = 1, 2, ..." for whole in setting.wholes[1:]]
    found += [f"{name} = {value}" for name, value in setting.values.items() if str(value) != name]
    found += [str(test) for test in setting.conditions if test not in sympy.And.make_args(claim.when)]
    sides = sympy.Tuple(*(side for each in (claim, *given) for side in (each.lhs, each.rhs)))
    for factor in factors_that_may_vanish(denominators(sides, setting.rates), setting.region):
        names = {index: sympy.Symbol(index.name) for index in factor.atoms(sympy.Dummy)}
        found.append(f"{factor.xreplace(names)} != 0")
    return list(dict.fromkeys([*found, *assumed]))
