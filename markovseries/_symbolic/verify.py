"""Prove or refute a claim about a model's series or its steady state."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import replace

import sympy

from markovseries._base import progress
from markovseries._base.arguments import checked_order
from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Values
from markovseries._model.model import Model
from markovseries._model.variables import by_name, condition, names_in
from .claims.claim import Claim, claim_in, claim_of
from .claims.matrix_products import MatrixProduct, matrix_claim
from .claims.setting import Setting, setting_of
from .claims.verdict import Verdict
from .decision import decide
from .order_by_order import coefficient_claims, decide_to_order, first_failing_order
from .prove.distributions import distribution_in

_USUAL_ORDER, _HIGHEST_FAILURE = 3, 8


def verify(
    model: Model,
    claim: sympy.Eq | MatrixProduct,
    when: Condition | None = None,
    *,
    values: Values | None = None,
    given: Iterable[sympy.Eq] = (),
    order: int | None = None,
) -> Verdict:
    """Prove or refute a closed form, for all sizes and all positive rates.

    A proof is returned only if the exact engine agrees with it at the smallest sizes, around each number in
    the claim and the model, and where two rates are equal.

    Parameters
    ----------
    model : Model
    claim : sympy.Eq or MatrixProduct
        An equation in the symbols that `coefficient` makes, or in those of `stationary`.
    when : sympy condition, optional
        It limits the claim's sites, sizes and rates.
    values : mapping, optional
        Parameters to fix. All others are symbolic, defaults or not.
    given : list of sympy.Eq
        Closed forms of coefficients, of any order, for a proof to use. They are proved, and not assumed.
    order : int, optional
        For a claim in `stationary` values: it is made only up to this power of the small parameter. Unless
        `when` limits the length, the verdict then says from which length each order holds.

    Returns
    -------
    Verdict

    Raises
    ------
    InputError
        If the claim is not about this model.

    Examples
    --------
    >>> L, beta = sympy.symbols("L beta")
    >>> claim = sympy.Eq(ms.coefficient(1, "density", L), 1 / beta)
    >>> ms.verify(ms.load_model("tasep"), claim, values={"ell": 1})
    proved for every L >= 1, assuming positive rates; ell = 1
    """
    if not isinstance(model, Model):
        raise InputError("Claims need a Model declared by rules. For a Chain, compare with derive.")
    forms = [given] if isinstance(given, sympy.Eq) else list(given)
    if isinstance(claim, MatrixProduct):
        stated: Claim = matrix_claim(model, claim, when, values)
    else:
        stated = claim_of(model, claim, when, values)
    if order is not None and stated.order is not None:
        raise InputError("`order` is for a claim in ms.stationary values. A coefficient has its own.")

    def by_orders(last: int) -> tuple[list[Claim], list[Claim]]:
        if model.structure.expansion_parameter() in stated.setting.values:
            raise InputError(f"A claim to an order is a series in '{model.small}'. Give that no value.")
        test = by_name(condition(when, "`when`"))
        setting = setting_of(model, values, when=test, mentioned=names_in(claim))
        return list(coefficient_claims(stated, setting, last)), _closed_forms(setting, forms)

    with progress.job("verify"):
        if order is not None:
            if isinstance(claim, MatrixProduct):
                raise InputError("A matrix product is the whole steady state, so it takes no `order`.")
            return decide_to_order(*by_orders(checked_order(order)))
        verdict = decide(stated, _closed_forms(stated.setting, forms) if stated.order is not None else [])
        if verdict.status != "refuted" or stated.order is not None:
            return verdict
        if stated.is_about_every_state or distribution_in(stated):
            return verdict
        # A false claim about stationary values may still hold to some order, if it has a series.
        with contextlib.suppress(InputError):
            claims, hints = by_orders(_HIGHEST_FAILURE)
            verdict = replace(verdict, order=first_failing_order(claims, verdict.size))
            if stated.setting.length is not None and not stated.limits_length:
                verdict = replace(verdict, orders=decide_to_order(claims[: _USUAL_ORDER + 1], hints).orders)
        return verdict


def _closed_forms(setting: Setting, forms: list[sympy.Eq]) -> list[Claim]:
    claims = [claim_in(setting, form) for form in forms]
    if any(claim.order is None for claim in claims):
        raise InputError("`given` takes closed forms of coefficients, not of stationary values.")
    return claims
