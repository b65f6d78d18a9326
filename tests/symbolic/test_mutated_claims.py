"""The prover alone, on true claims that are changed in one place, against the engine.

The prover runs without the engine that guards it, so that a slip of its own shows. What it proves is then
compared with the engine at sizes past every change.
"""

import pytest
import sympy
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import markovseries as ms
from markovseries._symbolic.algebra.regions import Undecided
from markovseries._symbolic.check.counterexamples import Search
from markovseries._symbolic.claims.claim import claim_of
from markovseries._symbolic.decision import prove
from support import closed_forms as forms

EXAMPLES = max(10, settings().max_examples // 7)  # Each has nine claims.
FORMS = {name: form for name, form in (forms.COEFFICIENTS | forms.DISTRIBUTIONS).items() if name != "pairs"}
# The other forms take seconds for each proof, so only single mutants of them are tried, in the deep run.
QUICK = sorted(FORMS.keys() - {"contact", "second density", "third current", "Jackson"})
WHOLE = (forms.L, forms.ell, forms.i, forms.j, forms.k, forms.n, forms.K, forms.servers)
STEPS, SIZES = st.sampled_from([1, -1, 2]), st.integers(1, 9)


def free_wholes(form):
    free = [each for each in WHOLE if each in form.claim.free_symbols or each.name in form.model.parameters]
    return [each for each in free if each.name not in (form.values or {})]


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
    form = FORMS[draw(st.sampled_from(sorted(FORMS) if EXAMPLES > 10 else QUICK))]
    lhs, rhs, when = *form.claim.args, form.when
    free = free_wholes(form)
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


def vanishing_terms(margin):
    """Terms that are 0 where the margin is 0 or more, and not where it is -1."""
    step = sympy.Dummy("step")
    return [
        sympy.KroneckerDelta(margin, -1),
        sympy.Heaviside(-margin - 1, 1),
        sympy.Max(-margin, 0),
        sympy.Min(margin, 0),
        sympy.Sum(1, (step, 1, -margin)),
        sympy.Sum(1, (step, 1, margin)) - margin,
        sympy.Piecewise((0, margin >= 0), (1, True)),
    ]


@st.composite
def at_the_edge(draw):
    """A mutant that is only just true, and then those whose added term reaches one step into the domain."""
    # With any term added, the prover no longer knows a product measure for one.
    name = draw(st.sampled_from([name for name in QUICK if "product measure" not in name]))
    form = FORMS[name]
    free = free_wholes(form)
    assume(free)
    x = draw(st.sampled_from(free))
    y = draw(st.sampled_from([0, *(each for each in free if x == forms.L and each != x)]))
    margin = draw(st.sampled_from([1, -1])) * (x - y - draw(st.integers(3, 9)))
    if x == forms.n:  # A distribution is proved for all its states or for none.
        margin = x
    when = margin >= 0 if form.when is None else form.when & (margin >= 0)
    lhs, rhs = form.claim.args
    terms = [draw(st.sampled_from(vanishing_terms(margin))), *vanishing_terms(margin - 1)]
    return [form._replace(claim=sympy.Eq(lhs, rhs + term), when=when) for term in terms]


def is_proved(form):
    try:
        claim = claim_of(form.model, form.claim, form.when, form.values)
        prove(claim, [], Search(claim))
    except (Undecided, ZeroDivisionError, ms.InputError):
        return False
    return True


def is_refuted(form):
    claim = claim_of(form.model, form.claim, form.when, form.values)
    search = Search(claim)
    return search.smallest(14) is not None or search.around(claim.numbers) is not None


@pytest.mark.slow
@pytest.mark.hypothesis
def test_no_mutant_gets_a_false_proof():
    has_proof, has_false_claim = [], []

    # Shrinking would take many minutes, and the message shows the claim.
    @settings(max_examples=EXAMPLES, phases=[Phase.generate])
    @given(mutants(), at_the_edge())
    def check(mutant, edge):
        proved = [form for form in (mutant, *edge) if is_proved(form)]
        assert [(form.claim, form.when) for form in proved if is_refuted(form)] == []
        has_proof.append(bool(proved))
        has_false_claim.append(is_refuted(edge[-1]))

    check()
    # Else a prover that proves nothing would pass, and so would any prover if no mutant were false.
    assert sum(has_proof) > 0.6 * len(has_proof)
    assert sum(has_false_claim) > 0.6 * len(has_false_claim)
