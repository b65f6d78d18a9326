"""Small models with rates over six decades, drawn from a seed. benchmarks/accuracy.py draws thousands."""

import contextlib
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import sympy

import markovseries as ms
from markovseries._analysis import attempts
from markovseries._methods.simulation import simulate
from support.references import distance
from support.shared_models import variant

ORDERS = (2, 3, 4, 5, 6)
eps, i = sympy.symbols("eps i")


@dataclass
class Case:
    model: ms.Model
    values: dict
    exact: object


class Dice:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.wildness = self.random.choice([0.3, 0.6, 1])

    def rate(self):
        """Anywhere from 1e-3 to 1e3, or near 1 so that one odd rate can stand out."""
        decades = 3 if self.random.random() < self.wildness else 0.3
        return float(f"{10 ** self.random.uniform(-decades, decades):.2g}")

    def share(self):
        odds = self.rate()
        return round(odds / (1 + odds), 5)

    def whole(self, low, high):
        return int(self.random.integers(low, high + 1))

    def pick(self, options):
        return options[self.whole(0, len(options) - 1)]

    def rates(self, names):
        return {name: self.rate() for name in names.split()}


def published_variant(dice):
    whole, rates = dice.whole, dice.rates
    options = {
        "branch": lambda: {"L": whole(1, 3), "p": dice.share()} | rates("beta gamma"),
        "bridge": lambda: {"L": whole(2, 6)} | rates("q c beta"),
        "defects": lambda: {"L": (n := whole(3, 8)), "s": whole(1, n)} | rates("kon koff beta"),
        "defects_all": lambda: {"L": whole(2, 5)} | rates("kon koff beta"),
        "degradation": lambda: {"L": whole(3, 9), "ell": whole(1, 2)} | rates("delta beta"),
        "kls": lambda: (
            {"L": whole(4, 9), "e": 2 * dice.share() - 1, "d": 2 * dice.share() - 1} | rates("beta")
        ),
        "leaky_scanning": lambda: (
            {"L": whole(6, 8), "s1": whole(2, 3), "s2": whole(4, 6), "ell": whole(1, 2), "p": dice.share()}
            | rates("v w k beta")
        ),
        "pool_one": lambda: {"L": whole(3, 9), "N": whole(1, 8)} | rates("beta"),
        "slow_bond_ring": lambda: {"L": whole(5, 11)},
        "small_beta": lambda: {"L": whole(2, 9), "omega": dice.rate()} | rates("alpha"),
        "two_stage_capped": lambda: {"cap": whole(3, 40)} | rates("b g d"),
        "uorf": lambda: {"L": 10, "u": 2, "e": 5, "m": 7, "a": 2, "b": 3} | rates("v w k res beta"),
    }
    name = dice.pick(list(options))
    return variant(name), options[name]()


def lattice_rules(dice):
    """An open lattice with one or two kinds, and up to four further rules."""
    count, size = dice.pick([1, 1, 2]), dice.pick([1, 1, 2])
    length = dice.whole(3, (9, 5)[count - 1] + size - 1)
    lattice, gate = ms.Lattice(1, length), ms.counter("gate", 1)
    kinds = [lattice.particle(name, size) for name in "AB"[:count]]

    def kind():
        return dice.pick(kinds)

    def site():
        return dice.whole(1, length)

    changes = [(ms.nothing >> kinds[0][1], eps)]
    for each in kinds:
        changes += [(each[i] >> each[i + 1], 1), (each[length] >> ms.nothing, 1)]
    if count == 2:
        at = dice.pick([i, site()])
        changes += [dice.pick([(kinds[0][at] >> kinds[1][at], 1), (ms.nothing >> kinds[1][site()], eps)])]
    extras = [
        lambda: [(kind()[i] >> ms.nothing, 1)],
        lambda: [(kind()[i] >> kind()[i], 1)],
        lambda: [(kind()[i] >> kind()[i - 1], 1)],
        lambda: [(kind()[site()] >> kind()[site()], 1)],
        lambda: [(ms.nothing >> kind()[i], eps ** dice.whole(1, 2))],
        lambda: [(kind()[i] >> ms.nothing, eps)],
        lambda: [(kind()[i] >> kind()[i + 1], 1 - lattice[i + dice.pick([-size, size + 1])])],
        lambda: [(kind()[i] + kind()[i + size] >> kind()[i + dice.pick([0, size])], 1)],
        lambda: [(kind()[i] + kind()[i + size] >> kind()[i] + kind()[i + size], 1)],
        lambda: [(ms.nothing >> gate, 1), (gate >> ms.nothing, 1), (gate + kind()[site()] >> gate, 1)],
    ]
    for _ in range(dice.whole(0, 4)):
        changes += dice.pick(extras)()
    rules = [ms.Rule(f"r{n}", change, dice.rate() * rate) for n, (change, rate) in enumerate(changes)]
    observables = {
        "density": ms.mean(lattice[i]),
        "number": ms.mean(kinds[-1].all),
        "flux": ms.flux(dice.pick(rules).name),
    }
    return ms.Model(rules, eps, observables, name="lattice"), {}


def counter_rules(dice):
    """Queues or reactions: each counter drains, and up to four further rules couple them."""
    count = dice.whole(1, 3)
    counters = [ms.counter(name, dice.whole(1, (30, 12, 6)[count - 1])) for name in "abc"[:count]]

    def any_one():
        return dice.pick(counters)

    def speed(counter):
        return dice.pick([1, counter, sympy.Min(counter, dice.whole(2, 5))])

    changes = [(ms.nothing >> dice.whole(1, 2) * counters[0], eps)]
    changes += [(each >> ms.nothing, speed(each)) for each in counters]
    changes += [(a >> b, speed(a)) for a, b in zip(counters, counters[1:], strict=False)]
    extras = [
        lambda a, b: (a >> b, speed(a)),
        lambda a, b: (a + b >> any_one(), a * b),
        lambda a, b: (2 * a >> b, 1),
        lambda a, b: (ms.nothing >> a, eps ** dice.whole(1, 2)),
        lambda a, b: (a >> a + b, eps * a),
        lambda a, b: (a >> a + b, a),
        lambda a, b: (a >> ms.nothing, 1 / (1 + 1000 * b)),
    ]
    changes += [dice.pick(extras)(any_one(), any_one()) for _ in range(dice.whole(0, 4))]
    rules = [ms.Rule(f"r{n}", change, dice.rate() * rate) for n, (change, rate) in enumerate(changes)]
    observables = {
        "mean": ms.mean(any_one()),
        "busy": ms.probability(any_one() > 0),
        "flux": ms.flux(dice.pick(rules).name),
    }
    return ms.Model(rules, eps, observables, name="counters"), {}


def draw(seed):
    dice = Dice(seed)
    model, values = (published_variant, published_variant, lattice_rules, counter_rules)[seed % 4](dice)
    values[model.small] = float(10 ** dice.random.uniform(-5, 0))
    reference = model
    if model.name == "two_stage_capped":  # With at most 3 transcripts on average, 25 are never reached.
        values["k"] = min(values["k"], 3 * values["g"])
        (birth,) = (rule for rule in model.rules if rule.name == "transcribe")
        reference = model.variant(
            replace=[ms.Rule(birth.name, birth.change, birth.rate, birth.change.puts < 25)]
        )
    with warnings.catch_warnings(action="ignore", category=ms.AccuracyWarning):
        return Case(model, values, ms.steady_state(reference, values))


def compare(found, exact):
    """For each observable that is not 0: the true relative error, the reported one, and whether it warned."""
    return [
        (distance(found[name].value, truth.value), found[name].relative_error, bool(found.warnings))
        for name, truth in exact.items()
        if np.any(truth.value)
    ]


def judge(seed, routes=("tol",)):
    """Rows as from `compare`, by order and by route to a tolerance of 2%. A refusal gives no rows."""
    case, rows = draw(seed), {}
    for how in (*ORDERS, *routes):
        with (
            warnings.catch_warnings(action="ignore", category=ms.AccuracyWarning),
            contextlib.suppress(ms.Error),
        ):
            rows[how] = compare(_answer(case, how), case.exact)
    return rows


def _answer(case, how):
    if how in ORDERS:
        return ms.solve(case.model, how, case.values, cores=1).estimate()
    if how == "tol":
        return ms.estimate(case.model, case.values, tol=0.02, cores=1)
    # As for a model that is too large for the exact solve, and with a short limit on the simulation.
    with (
        mock.patch.object(attempts.ExactSolve, "covers", return_value=False),
        mock.patch.object(simulate, "MOST_EVENTS", 4_000_000),
    ):
        return ms.estimate(case.model, case.values, tol=0.02, cores=1, memory=0.05)


def is_honest(true, reported):
    return (true <= 2 * reported) | (true < 0.01)


def is_confidently_wrong(true, reported, warned):
    return (true > 0.05) & (reported < 0.02) & (warned == 0)
