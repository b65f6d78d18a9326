"""The rounding errors of coefficients, against exact arithmetic."""

import numpy as np
import pytest
import sympy

import markovseries as ms
from support import rare_cases

i = sympy.Symbol("i")


@pytest.mark.parametrize("seed", [86, 533, 622, 908, 1191, 1382, 1566, 2091, 2444])
@pytest.mark.parametrize("engine", [None, "graph"])
def test_rounding_covers_the_true_rounding_error(seed, engine):
    case = rare_cases.draw(seed)
    found = ms.solve(case.model, 5, case.values, engine=engine)
    for name, terms in ms.solve(case.model, 5, case.values, exact=True).items():
        assert (
            np.abs(found[name].coefficients - terms.coefficients.astype(float)) <= found[name].rounding
        ).all()


def test_rounding_covers_the_pivots_of_a_stiff_closed_class():
    e, P = sympy.Symbol("e"), ms.Lattice(0, 9).particle("P")
    exponents = {(0, 1): -1, (0, 8): -3, (1, 2): -3, (2, 1): -6, (2, 3): 0, (3, 2): 2, (3, 4): -1, (4, 5): 2}
    exponents |= {(5, 4): 0, (5, 6): 2, (6, 5): -6, (6, 7): 3, (7, 6): 5, (7, 8): -4, (8, 7): -1, (8, 0): -4}
    moves = [(*pair, sympy.Integer(10) ** n) for pair, n in exponents.items()] + [
        (9, 0, e),
        (4, 9, 10 * e**2),
        (3, 4, e),
    ]
    rules = [ms.Rule(f"r{n}", P[a] >> P[b], rate) for n, (a, b, rate) in enumerate(moves)]
    model = ms.Model(rules, e, {"density": ms.mean(P[i])}, initial=P[9])
    found, exact = (ms.solve(model, 3, exact=exact)["density"] for exact in (False, True))
    assert (np.abs(found.coefficients - exact.coefficients.astype(float)) <= found.rounding).all()
