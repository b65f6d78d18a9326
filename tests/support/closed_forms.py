"""True claims, each as the arguments of `verify`."""

from typing import NamedTuple

import sympy
from sympy import Eq, Min, Piecewise, Product, Sum, factorial

import markovseries as ms
from markovseries import coefficient as c
from markovseries import stationary
from markovseries.models import asep, batch_queue, bursty_entry, tasep, translation
from markovseries.models.tasep import L, P, alpha, beta, ell, i, omega

j, k, m, n, K, lam, mu, nu, servers, gamma, delta = sympy.symbols("j k m n K lam mu nu servers gamma delta")
D, E, W, V = sympy.symbols("D E W V", commutative=False)
queue, second, room = batch_queue.queue, ms.counter("second"), ms.counter("room", K)
UNIFORM, rho, q = {"omega": 1, "ell": 1}, lam / mu, asep.q


class Form(NamedTuple):
    model: ms.Model
    claim: object
    when: object = None
    values: dict | None = None
    order: int | None = None

    def verdict(self):
        return ms.verify(self.model, self.claim, self.when, values=self.values, order=self.order)


def single_server(counter, guard=None):
    rules = [ms.Rule("in", ms.nothing >> counter, lam, guard), ms.Rule("out", counter >> ms.nothing, mu)]
    return ms.Model(rules, lam, {"mean": ms.mean(counter)})


jackson = single_server(queue).variant(
    replace=[ms.Rule("out", queue >> second, mu)], add=[ms.Rule("done", second >> ms.nothing, nu)]
)
open_asep = asep.model.variant(
    add=[ms.Rule("back_out", P[1] >> ms.nothing, gamma), ms.Rule("back_in", ms.nothing >> P[L], delta)]
)
erlang = Piecewise(
    (rho**n / factorial(n), n <= servers), (rho**n / factorial(servers) / servers ** (n - servers), True)
)
idle = 1 / (
    Sum(rho**k / factorial(k), (k, 0, servers - 1)) + rho**servers / factorial(servers) / (1 - rho / servers)
)
truncated = (1 - rho) * rho**n / (1 - rho ** (K + 1))
pair = Piecewise((1, j < L), (1 / beta, i < L - ell), (1 / beta**2, True))
second_density = Piecewise((0, i < L - 1), (1 / beta**2 - 1, i < L), (-1 / beta, True))


def matrices(*relations):
    return ms.MatrixProduct({ms.nothing: E, P: D}, relations, left=W, right=V)


DEHP = (Eq(D * E, D + E), Eq(alpha * W * E, W), Eq(beta * D * V, V))
SANDOW = (Eq(D * E - q * E * D, D + E), Eq(W * (alpha * E - gamma * D), W), Eq((beta * D - delta * E) * V, V))

COEFFICIENTS = {
    "first density": Form(tasep.model, Eq(c(1, P[i]), 1 / omega[i]), i < L),
    "first mean": Form(
        tasep.model, Eq(c(1, "mean_density"), (Sum(1 / omega[j], (j, 1, L - 1)) + 1 / beta) / L)
    ),
    "drop-off": Form(
        translation.model,
        Eq(c(1, "current"), Product(omega[j] / (omega[j] + mu), (j, 2, L - 1))),
        values={"gamma": 0},
    ),
    "gate": Form(
        bursty_entry.model, Eq(c(1, "current"), bursty_entry.k_on / (bursty_entry.k_on + bursty_entry.k_off))
    ),
    "second current": Form(tasep.model, Eq(c(2, "current"), -Sum(1 / omega[j], (j, 1, ell))), ell < L),
    "contact": Form(
        tasep.model, Eq(c(2, "density", i), c(2, "current") / omega[i] + c(2, P[i], P[i + ell])), i < L
    ),
    "pairs": Form(tasep.model, Eq(c(2, P[i], P[j]), pair), values={"omega": 1}),
    "second density": Form(tasep.model, Eq(c(2, "density", i), second_density), L >= 2, UNIFORM),
    "third current": Form(tasep.model, Eq(c(3, "current"), 0), L >= 3, UNIFORM),
}
DISTRIBUTIONS = {
    "M/M/1": Form(single_server(queue), Eq(stationary(n * queue), (1 - rho) * rho**n)),
    "M/M/c": Form(batch_queue.model, Eq(stationary(n * queue), idle * erlang), values={"batch": 1}),
    "M/M/c, relative": Form(
        batch_queue.model,
        Eq(stationary(n * queue) / stationary(ms.nothing), rho**n / Product(Min(j, servers), (j, 1, n))),
        values={"batch": 1},
    ),
    "M/M/1/K": Form(single_server(room), Eq(stationary(n * room), truncated)),
    "M/M/1/K by a guard": Form(single_server(queue, queue < K), Eq(stationary(n * queue), truncated), n <= K),
    "Jackson": Form(
        jackson, Eq(stationary(), (1 - rho) * rho**queue * (1 - lam / nu) * (lam / nu) ** second)
    ),
    "product measure": Form(
        tasep.model,
        Eq(stationary(), Product(alpha ** P[j] * (1 - alpha) ** (1 - P[j]), (j, 1, L))),
        Eq(alpha + beta, 1),
        UNIFORM,
    ),
    "product measure by number": Form(
        tasep.model,
        Eq(stationary(), alpha**P.all * beta ** (L - P.all)),
        values=UNIFORM | {"beta": 1 - alpha},
    ),
}
MATRIX_PRODUCTS = {
    "DEHP": Form(tasep.model, matrices(*DEHP), values=UNIFORM),
    "ASEP": Form(open_asep, matrices(*SANDOW), values=UNIFORM),
}
MACDONALD = Form(
    tasep.model,
    Eq(stationary("current"), alpha * (1 - alpha) / (1 + (ell - 1) * alpha)),
    values={"omega": 1},
    order=3,
)
ALL = COEFFICIENTS | DISTRIBUTIONS | MATRIX_PRODUCTS | {"MacDonald and Gibbs": MACDONALD}
