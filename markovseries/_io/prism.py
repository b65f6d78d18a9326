"""Write a finite model in the PRISM language, which PRISM and Storm read."""

import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from markovseries._base import progress
from markovseries._base.limits import Limit
from markovseries._base.types import Values
from markovseries._compile.binding import BoundModel, RateTable
from markovseries._compile.formulas.float_steps import CANCELLED
from markovseries._compile.formulas.trees import Node, StateFactor, walk
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from markovseries._states.dynamics import Dynamics, Problem
from markovseries._states.exploration import whole_chain
from markovseries._states.rule_dynamics import RuleDynamics

_INFIX = {"+", "*", "/", "<", "<=", "=", "!=", "&", "|"}
_TESTS = _INFIX - {"+", "*", "/"}
# What Storm's parser refuses as the name of a reward structure.
_KEYWORDS = frozenset(
    """atLeastOneOf atMostOneOf bool ceil const ctmc ctmdp dtmc endinit endmodule endrewards exactlyOneOf
    false floor init int ma max mdp min module pomdp pta rewards smg true""".split()  # noqa: SIM905
)
Rewards = dict[int, list[str]]


def to_prism(model: Model | Chain, values: Values | None = None, *, memory: float | None = None) -> str:
    """Write a finite model as a program for PRISM or Storm.

    `R{"name"}=? [ S ]` gives an observable. The entries of a profile are called `density_1`, `density_2` and
    so on. A keyword of the language gets an underscore, as in `max_`. Rewards are means, so cumulants
    and arithmetic on observables are left out.

    Parameters
    ----------
    model : Model or Chain
    values : mapping
        By parameter: a number, a fraction such as "3/4", or for a per-site parameter a list.
    memory : float, optional
        The limit in gigabytes. By default 4.

    Returns
    -------
    str

    Raises
    ------
    InputError
        If a value is missing or invalid, or the model is infinite.
    LimitError
        If the job does not fit.

    Examples
    --------
    >>> 'rewards "current"' in ms.to_prism(ms.load_model("tasep"), {"L": 2, "alpha": 1, "beta": 1})
    True
    """
    with progress.job("export"):
        return _program(model, values, memory)


def _program(model: Model | Chain, values: Values | None, memory: float | None) -> str:
    means = filter(model.structure.is_mean, model.observables) if isinstance(model, Model) else None
    problem = Problem.of(model, values, means, memory)
    dynamics, limit = problem.dynamics(None, math.inf), problem.limit
    if dynamics.bound and not _needs_listing(dynamics.bound):
        module, rewards = _RuleWriter(dynamics.bound, limit).program()
    else:
        module, rewards = _listed(dynamics, limit)
    lines = [f"// {_identifier(model.name)}, from markovseries", "ctmc", "", "module chain"]
    lines += [f"  {line}" for line in module]
    lines += [
        "  // Storm gives no reward in a state that has no command.",
        "  [] true -> 1 : true;",
        "endmodule",
    ]
    names = (
        "_".join([name, *(str(axis[k]) for axis, k in zip(output.axes, place, strict=True))])
        for name, output in dynamics.outputs.items()
        for place in np.ndindex(*output.shape)
    )
    for entry, name in enumerate(_distinct(names, _KEYWORDS)):
        terms = rewards.get(entry, ["true : 0;"])
        lines += ["", f'rewards "{name}"', *(f"  {term}" for term in terms), "endrewards"]
    return "\n".join(lines) + "\n"


def _identifier(name: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", name.replace("-", "m"), flags=re.ASCII)


def _distinct(names: Iterable[str], reserved: frozenset[str] = frozenset()) -> Iterator[str]:
    """The names as identifiers. One that is reserved or repeated gets underscores until it is unique."""
    wanted, seen = list(map(_identifier, names)), set(reserved)
    taken = set(wanted)
    for name in wanted:
        if name in seen:
            while name in seen or name in taken:
                name += "_"
        seen.add(name)
        yield name


def _is_rounded(node: Node) -> bool:
    return node.op == "/" or any(isinstance(arg, float) for arg in node.args)


def _needs_listing(bound: BoundModel) -> bool:
    """Whether a rule fills a lattice with long particles or several kinds, which no assignment can do."""
    space = bound.space
    filled = [kind for table in bound.rules for kind in table.instances.template.puts.whole_kinds]
    return any(space.sizes[kind] > 1 or len(space.kinds_on[space.lattice_of[kind]]) > 1 for kind in filled)


def _listed(dynamics: Dynamics, limit: Limit) -> tuple[list[str], Rewards]:
    """The module and the rewards of a chain whose one variable numbers its states."""
    chain = whole_chain(dynamics, limit)
    dynamics.finish()
    edges = zip(chain.source.tolist(), chain.target.tolist(), chain.value.tolist(), strict=True)
    module = [
        f"s : [0..{len(chain.states)}] init 0;",
        *(f"[] s={a} -> {rate!r} : (s'={b});" for a, b, rate in edges),
    ]
    rewards: Rewards = {}
    for states, (source, entry, _, value) in dynamics.observable_rows(chain.states):
        numbers = states.start + source
        for n, own, reward in zip(numbers.tolist(), entry.tolist(), value.tolist(), strict=True):
            rewards.setdefault(own, []).append(f"s={n} : {reward!r};")
    return module, rewards


class _RuleWriter:
    """A variable for each cell and counter, and a command for each instance of a rule."""

    def __init__(self, bound: BoundModel, limit: Limit) -> None:
        self.bound, space = bound, bound.space
        # A suffix keeps names clear of PRISM's keywords.
        names = [f"{space.names[space.kind[cell]]}_{space.site[cell]}" for cell in range(space.cells)]
        names = list(_distinct([*names, *(f"{name}_count" for name in space.counters)]))
        self.cells, self.counters, self.maxima = names[: space.cells], names[space.cells :], space.maxima
        if math.inf in self.maxima:
            self.maxima = whole_chain(RuleDynamics(bound), limit).packed.counts.max(axis=0).tolist()

    def program(self) -> tuple[list[str], Rewards]:
        cells, counts = self.bound.layout.initial
        module = [f"{name} : [0..1] init {int(cell in cells)};" for cell, name in enumerate(self.cells)]
        for name, most, count in zip(self.counters, self.maxima, counts, strict=True):
            module.append(f"{name} : [0..{max(most, 1)}] init {count};")
        for table in self.bound.rules:
            module.append(f"// {_identifier(table.instances.template.name)}")
            for n, guard, rate in self._instances(table):
                module.append(f"[] {guard} -> {rate} : {self._update(table, n)};")
        rewards: Rewards = {}
        for table, entries in self.bound.observed():
            for n, guard, value in self._instances(table):
                rewards.setdefault(int(entries[n]), []).append(f"{guard} : {value};")
        return module, rewards

    def _instances(self, table: RateTable) -> Iterator[tuple[int, str, str]]:
        """Each instance whose weight is not 0: its number, its guard and its value."""
        instances, counter_tests = table.instances, []
        counters = zip(self.counters, instances.counts_taken, instances.counts_put, self.maxima, strict=True)
        for name, need, gain, most in counters:
            if need > 0:
                counter_tests.append(f"{name}>={need}")
            if gain > need:
                counter_tests.append(f"{name}<={most + need - gain}")
        for rates in table.rates:
            for n in np.flatnonzero(rates.weights).tolist():
                tests = [f"{self.cells[cell]}=1" for cell in instances.takes[n] if cell >= 0]
                tests += [f"{self.cells[cell]}=0" for cell in instances.blockers[n] if cell >= 0]
                tests += counter_tests
                value = self._number(rates.weights[n])
                if rates.factors:
                    value = f"{value} * {self._number(rates.factors[n])}"
                    tests += [f"{value}!=0"] * instances.template.is_rule
                yield n, " & ".join(tests) or "true", value

    def _update(self, table: RateTable, n: int) -> str:
        instances, space = table.instances, self.bound.space
        cells = dict.fromkeys([*instances.takes[n], *space.cells_of(instances.template.takes.whole_kinds)], 0)
        cells |= dict.fromkeys([*instances.puts[n], *space.cells_of(instances.template.puts.whole_kinds)], 1)
        changes = [f"({self.cells[cell]}'={value})" for cell, value in cells.items()]
        steps = zip(self.counters, np.subtract(instances.counts_put, instances.counts_taken), strict=True)
        return " & ".join(changes + [f"({name}'={name}{step:+d})" for name, step in steps if step]) or "true"

    def _number(self, node: StateFactor) -> str:
        if not isinstance(node, Node):
            return repr(float(node)) if float(node) >= 0 else f"({float(node)!r})"
        op, args = node.op, node.args
        if op in ("cell", "count"):
            return (self.cells if op == "cell" else self.counters)[args[0]]
        if op in _TESTS:
            return f"({self._test(node)} ? 1 : 0)"
        if op == "if":
            return f"({self._test(args[0])} ? {self._number(args[1])} : {self._number(args[2])})"
        parts = list(map(self._number, args))
        if op == "+" and any(map(_is_rounded, walk(node))):
            total, size = f"({' + '.join(parts)})", " + ".join(f"max({part}, -{part})" for part in parts)
            return f"(max({total}, -{total}) < {CANCELLED!r} * ({size}) ? 0 : {total})"
        if op in _INFIX:
            return f"({f' {op} '.join(parts)})"
        formats = {
            "undefined": "(0/0)",
            "mod": "({0} - {1} * floor({0} / {1}))",
            "pow": "pow(1.0 * {0}, {1})",
            "exp": f"pow({math.e!r}, {{0}})",
            "log": f"log({{0}}, {math.e!r})",
        }
        return formats[op].format(*parts) if op in formats else f"{op}({', '.join(parts)})"

    def _test(self, node: StateFactor) -> str:
        if not isinstance(node, Node):
            return "true" if node else "false"
        if node.op not in _TESTS:
            return f"({self._number(node)} != 0)"
        parts = map(self._test if node.op in "&|" else self._number, node.args)
        return f"({f' {node.op} '.join(parts)})"
