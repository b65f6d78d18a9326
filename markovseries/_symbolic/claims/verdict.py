"""What `verify` returns, and how it reads."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction

import sympy

from markovseries._base.errors import InputError
from markovseries._base.types import Condition, Expression, ParameterValue

_LONGEST_RESIDUAL = 400  # characters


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
        Where the engine agreed with it.
    when : sympy condition
        Where it is made. For a claim to an `order`, this includes the length from which it holds.
    assumes : list of str
        All else that a proof takes for granted.
    state, residual, point
        Of a refutation: where it fails, and left side minus right side, as a formula or at the rates `point`.
    values : dict
        Of a refutation: the sizes and rates with which `derive`, or for a whole steady state
        `steady_state`, confirms it.
    order, orders
        For a claim in the small parameter: the order to which it holds or at which it fails, and the
        verdict on each order from 0.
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
    size: dict[str, int] = field(default_factory=dict)
    sizes: list[dict[str, int]] = field(default_factory=list)
    state: Expression | None = None
    residual: Expression | None = None
    point: dict[Expression, Fraction] = field(default_factory=dict)
    reason: str = ""
    when: Condition = sympy.true
    assumes: list[str] = field(default_factory=list)
    values: dict[str, ParameterValue] = field(default_factory=dict)
    order: int | None = None
    orders: list[Verdict] = field(default_factory=list)

    def __bool__(self) -> bool:
        raise InputError(
            "A verdict is not true or false. Compare its status, as in verdict.status == 'proved'."
        )

    def __repr__(self) -> str:
        lines = [self._headline() + (f", assuming {'; '.join(self.assumes)}" if self.assumes else "")]
        if self.orders and self.status == "refuted":
            lines.append("Order by order:")
        lines += [f"  order {n}: {each._headline()}" for n, each in enumerate(self.orders)]
        return "\n".join(lines)

    def _headline(self) -> str:
        to_order = "" if self.order is None else f" to order {self.order}"
        bounds = [(sympy.Symbol(name), n) for name, n in self.size.items() if self.status == "proved"]
        said = {sympy.true, *(test for whole, n in bounds for test in (whole >= n, whole > n - 1))}
        parts = sympy.And.make_args(self.when)
        tests = [test for test in parts if getattr(test, "canonical", test) not in said]
        where = f" where {' and '.join(sorted(map(spelled, tests)))}" if tests else ""
        if self.status == "proved":
            sizes = "".join(f" for {'every ' * (not tests)}{whole} >= {n}" for whole, n in bounds)
            return f"proved{to_order}{sizes}{where}"
        if self.status == "refuted":
            return self._refutation()
        if self.status == "checked":
            listed = _listed(self.sizes) or "the one given"
            return f"holds{to_order}{where} for the sizes checked ({listed}). Not proved: {self.reason}"
        return f"undecided: {self.reason}"

    def _refutation(self) -> str:
        value = sympy.sympify(self.residual)
        residual = str(value) if value.free_symbols else f"{value.evalf(4)} at the rates in `values`"
        residual = residual[:_LONGEST_RESIDUAL] + " ..." * (len(residual) > _LONGEST_RESIDUAL)
        order = "" if self.order is None else f"from order {self.order}"
        place = ", ".join(filter(None, [_shown(self.size), str(self.state), order]))
        outcome = "the claim has no value" if value is sympy.nan else f"residual {residual}"
        return f"refuted at {place}: {outcome}" + (f". Also, {self.reason}" if self.reason else "")


def spelled(test: Condition) -> str:
    if isinstance(test, sympy.Eq):
        return f"{test.lhs} = {test.rhs}"
    return str(test) if test.is_Relational else f"({test})"


def _shown(size: dict[str, int]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in size.items())


def _listed(sizes: list[dict[str, int]]) -> str:
    """The first sizes as ranges, as far as they fill a box, and how many more there are."""
    for count in range(len(sizes), 0, -1):
        columns = {name: [size[name] for size in sizes[:count]] for name in sizes[0]}
        spans = {name: range(min(column), max(column) + 1) for name, column in columns.items()}
        if math.prod(map(len, spans.values())) == count:
            box = (f"{name} = {span[0]}" + f"..{span[-1]}" * (len(span) > 1) for name, span in spans.items())
            return ", ".join(box) + f", and {len(sizes) - count} more" * (count < len(sizes))
    return ""
