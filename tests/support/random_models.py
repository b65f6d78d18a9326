"""Random lattice models, each declared twice: as rules, and as plain Python for a dense solve."""

import math
from dataclasses import dataclass
from fractions import Fraction

import flint
import numpy as np
import sympy
from hypothesis import strategies as st

import markovseries as ms

eps, i = sympy.symbols("eps i")
RATES = st.integers(1, 12).map(lambda n: Fraction(n, 4))


def stationary(start, transitions):
    """The probability of each state as a fraction, from the whole master equation."""
    states, moves = [start], []
    for state in states:
        moves.append(list(transitions(state)))
        states += [new for new in dict.fromkeys(target for target, _ in moves[-1]) if new not in states]
    matrix = flint.fmpq_mat(len(states), len(states))
    for a, found in enumerate(moves):
        for target, rate in found:
            matrix[states.index(target), a] += (rate := flint.fmpq(rate.numerator, rate.denominator))
            matrix[a, a] -= rate
    for a in range(len(states)):
        matrix[0, a] = 1
    solved = matrix.solve(flint.fmpq_mat([[1]] + [[0]] * (len(states) - 1)))
    return {state: Fraction(int(p.p), int(p.q)) for state, p in zip(states, solved.entries(), strict=True)}


@dataclass
class Move:
    """Particles are (kind, offset). With a `site` the move applies only there."""

    takes: list
    puts: list
    rate: Fraction
    site: int | None = None
    power: int = 0
    gate: tuple = (0, 0)  # taken, put
    slope: Fraction = Fraction(0)  # the rate is multiplied by 1 + slope * site
    watches: int | None = None  # and by 3 with a particle at this offset


@dataclass
class Spec:
    length: int
    size: int
    kinds: int
    moves: list

    def model(self):
        lattice, gate = ms.Lattice(1, self.length), ms.counter("gate", 1)
        kinds = [lattice.particle(f"kind{k}", self.size) for k in range(self.kinds)]
        rules = []
        for n, move in enumerate(self.moves):
            at = i if move.site is None else move.site
            takes, puts = (
                sum((kinds[kind][at + offset] for kind, offset in side), ms.nothing) + (gate if count else 0)
                for side, count in zip((move.takes, move.puts), move.gate, strict=True)
            )
            rate = move.rate * eps**move.power * (1 + move.slope * at)
            rate *= 1 if move.watches is None else 1 + 2 * lattice[at + move.watches]
            rules.append(ms.Rule(f"r{n}", takes >> puts, rate))
        observables = {
            "density": ms.mean(lattice[i]),
            "pairs": ms.mean(lattice.all * (lattice.all - 1)),
            "first_free": ms.probability(sympy.Eq(lattice[1], 0)),
            "flux": ms.flux("r0", rules[-1].name),
        }
        return ms.Model(rules, eps, observables)

    def transitions(self, state, small):
        particles, gate = state
        for n, move in enumerate(self.moves):
            for at in range(1, self.length + 1) if move.site is None else [move.site]:
                takes, puts = (
                    {(at + offset, kind) for kind, offset in side} for side in (move.takes, move.puts)
                )
                after, held = sorted([*(set(particles) - takes), *puts]), gate - move.gate[0]
                sites = [site for site, _ in after]
                fits = all(1 <= site <= self.length for site in sites) and all(np.diff(sites) >= self.size)
                if takes <= set(particles) and fits and 0 <= held <= 1 - move.gate[1]:
                    watched = move.watches is not None and any(
                        site == at + move.watches for site, _ in particles
                    )
                    rate = move.rate * small**move.power * (1 + move.slope * at) * (3 if watched else 1)
                    yield (tuple(after), held + move.gate[1]), rate, n

    def cumulants(self, small, highest):
        """Of the firings of the first and last rule: the derivatives of the tilted generator's eigenvalue."""
        states = list(
            stationary(((), 0), lambda state: (move[:2] for move in self.transitions(state, small)))
        )
        size, number = len(states), {state: n for n, state in enumerate(states)}
        generator, counted = flint.fmpq_mat(size, size), flint.fmpq_mat(size, size)
        for a, state in enumerate(states):
            for target, rate, rule in self.transitions(state, small):
                generator[a, number[target]] += (rate := flint.fmpq(rate.numerator, rate.denominator))
                generator[a, a] -= rate
                counted[a, number[target]] += rate * (rule in (0, len(self.moves) - 1))
        # The right eigenvector is 1 in the first state, so that column can hold the eigenvalue's term.
        for a in range(size):
            generator[a, 0] = -1
        vectors, values = [flint.fmpq_mat(size, 1, [1] * size)], [0]
        for k in range(1, highest + 1):
            known = (
                vectors[k - j] * (values[j] if j < k else 0) - counted * vectors[k - j]
                for j in range(1, k + 1)
            )
            terms = [math.comb(k, j) * each for j, each in enumerate(known, 1)]
            vectors.append(generator.solve(sum(terms[1:], terms[0])))
            values.append(vectors[-1][0, 0])
            vectors[-1][0, 0] = 0
        return [Fraction(int(value.p), int(value.q)) for value in values[1:]]

    def exact(self, small):
        """The observables in rationals, from the whole master equation."""
        found = stationary(((), 0), lambda state: (move[:2] for move in self.transitions(state, small)))
        states, weights = list(found), np.array(list(found.values()))
        moves = [list(self.transitions(state, small)) for state in states]
        occupied = np.array(
            [[sum(s == site for s, _ in p) for site in range(1, self.length + 1)] for p, _ in states], object
        )
        counts = occupied.sum(axis=1)
        flux = [sum(rate for _, rate, n in found if n in (0, len(self.moves) - 1)) for found in moves]
        readings = {
            "density": occupied,
            "pairs": counts * (counts - 1),
            "first_free": 1 - occupied[:, 0],
            "flux": flux,
        }
        return {name: weights @ np.array(reading, object) for name, reading in readings.items()}


@st.composite
def specs(draw):
    kinds, size = draw(st.sampled_from([1, 1, 2])), draw(st.integers(1, 3))
    length = draw(st.integers(1, (6, 3)[kinds - 1] + (size - 1) * 2))
    gated = length <= 4 and draw(st.booleans())
    kind, site = st.integers(0, kinds - 1), st.integers(1, length)

    def move(takes, puts, **options):
        sides = ([(draw(kind), offset) for offset in side] for side in (takes, puts))
        return Move(*sides, draw(RATES), **options)

    moves = [move([], [0], site=1, power=1, gate=(gated, gated))]
    for k in range(kinds):
        moves.append(Move([(k, 0)], [], draw(RATES), site=length))
        if length > 1:
            moves.append(Move([(k, 0)], [(draw(kind), 1)], draw(RATES), slope=draw(RATES)))
    if gated:
        moves += [move([], [], site=1, gate=(0, 1)), move([], [], site=1, gate=(1, 0))]
    extras = [
        lambda: move([0], []),
        lambda: move([0], [0]),
        lambda: move([], [0], power=draw(st.integers(1, 2))),
        lambda: move([], [0], site=draw(site), power=1),
        lambda: move([0], [draw(site) - length], site=length),
        lambda: move([0], [], power=1),
        lambda: move([0], [], watches=draw(st.sampled_from([-size, size, size + 1]))),
        lambda: move([], [0], power=1, watches=size),
    ]
    if length > 1:
        extras += [
            lambda: move([0], [-1]),
            lambda: move([0], [1], power=1),
            lambda: move([0], [1], watches=draw(st.sampled_from([-size, size + 1]))),
            lambda: move([0], [draw(st.integers(1, length - 1))]),
        ]
    if length > size:
        extras += [
            lambda: move([0, size], [draw(st.sampled_from([0, size]))]),
            lambda: move([0, size], []),
            lambda: move([0, size], [0, size]),
            lambda: move([], [0, size], power=draw(st.integers(1, 2))),
            lambda: move([0], [0, size], power=1),
        ]
    if gated:
        extras += [lambda: move([0], [], gate=(1, 0)), lambda: move([0], [0], gate=(0, 1))]
    return Spec(
        length,
        size,
        kinds,
        moves + [extra() for extra in draw(st.lists(st.sampled_from(extras), max_size=4))],
    )
