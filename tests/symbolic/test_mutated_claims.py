"""The prover alone, on true claims that are changed in one place, against the engine."""

import os

import sympy
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st

import markovseries as ms
from markovseries._symbolic.algebra.regions import Undecided
from markovseries._symbolic.check.counterexamples import Search
from markovseries._symbolic.claims.claim import claim_of
from markovseries._symbolic.decision import prove
from support import closed_forms as forms

SLOW = (
    {"pairs"}
    if "EXAMPLES" in os.environ
    else {"pairs", "contact", "second density", "third current", "Jackson"}
)
FORMS = {name: form for name, form in (forms.COEFFICIENTS | forms.DISTRIBUTIONS).items() if name not in SLOW}
WHOLE = (forms.L, forms.ell, forms.i, forms.j, forms.k, forms.n, forms.K, forms.servers)
STEPS, SIZES = st.sampled_from([1, -1, 2]), st.integers(1, 9)


def parts(expr, test):
    return st.sampled_from(
        sorted((each for each in sympy.preorder_traversal(expr) if test(each)), key=str) or [None]
    )


@st.composite
def shifted(draw, expr, test):
    """One argument of one part that passes the test moves by a step."""
    part = draw(parts(expr, test))
    assume(part is not None)
    places = [
        k
        for k, arg in enumerate(part.args)
        if isinstance(arg, sympy.Expr)
        and (arg.is_Integer or arg.has(*WHOLE))
        and (k or not isinstance(part, sympy.Tuple))
    ]
    assume(places)
    place, step = draw(st.sampled_from(places)), draw(STEPS)
    return expr.xreplace(
        {part: part.func(*(arg + step if k == place else arg for k, arg in enumerate(part.args)))}
    )


@st.composite
def mutants(draw):
    form = FORMS[draw(st.sampled_from(sorted(FORMS)))]
    lhs, rhs, when = *form.claim.args, form.when
    free = [each for each in WHOLE if each in form.claim.free_symbols or each.name in form.model.parameters]
    free = [each for each in free if each.name not in (form.values or {})]
    kind = draw(st.sampled_from(["index", "bound", "branch", "domain", "size", "zero", "product"]))
    if kind == "index":
        rhs = draw(shifted(rhs, lambda part: isinstance(part, sympy.Indexed | sympy.Pow | sympy.factorial)))
    elif kind == "bound":
        rhs = draw(shifted(rhs, lambda part: isinstance(part, sympy.Tuple)))
    elif kind == "branch":
        rhs = draw(shifted(rhs, lambda part: part.is_Relational))
    elif kind == "domain":
        assume(when is not None)
        when = draw(st.none() | shifted(when, lambda part: part.is_Relational))
    else:
        assume(free)
        x, size = draw(st.sampled_from(free)), draw(SIZES)
        y = draw(st.sampled_from([0, *free]))
        gap, step = x - y - size + draw(st.sampled_from([0, 4])), sympy.Dummy("step")
        changes = {
            "size": [
                sympy.KroneckerDelta(gap, 0),
                sympy.Heaviside(gap, 1),
                sympy.Max(gap, 0),
                sympy.Sum(1, (step, 1, gap)),
            ],
            "zero": [
                0 ** sympy.Max(gap, 0),
                sympy.Product(0, (step, 1, gap)),
                sympy.Product(step - size, (step, 1, x)),
            ],
            "product": [
                sympy.Product(step, (step, 1, gap)) - sympy.factorial(gap),
                sympy.Product(forms.omega[step] - forms.omega[x], (step, y + size, x))
                if "omega" in form.model.parameters
                else gap,
            ],
        }
        rhs += draw(st.sampled_from(changes[kind]))
        # Half of them are made true again, so that the prover has something to accept.
        if draw(st.booleans()):
            limit = draw(st.sampled_from([gap < 0, gap <= 0, gap > 0, gap >= 0]))
            when = limit if when is None else when & limit
    return form._replace(claim=sympy.Eq(lhs, rhs), when=when)


@settings(max_examples=int(os.environ.get("EXAMPLES", 15)))
@given(mutants())
def test_no_mutant_gets_a_false_proof(form):
    try:
        claim = claim_of(form.model, form.claim, form.when, form.values)
        prove(claim, [], Search(claim))
    except (Undecided, ZeroDivisionError, ms.InputError):
        event("not proved")
        return
    event("proved")
    search = Search(claim)
    assert search.smallest(14) is None and search.around(claim.numbers) is None
