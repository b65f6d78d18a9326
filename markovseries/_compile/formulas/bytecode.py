"""State-dependent factors as stack programs, for compiled code to evaluate in any state."""

import math

import numpy as np

from markovseries._base.errors import InputError
from markovseries._base.tiers import helper
from markovseries._base.types import Floats, Integers, Scalar
from .float_steps import added, floored, modulo, snapped
from .trees import BINARY, UNARY, Node, StateFactor

_OPERATIONS = ("number", "cell", "count", "if", *UNARY, *BINARY)
NUMBER, CELL, COUNT, IF, FLOOR, EXP, LOG = range(7)
ADD, MULTIPLY, DIVIDE, POWER, MODULO, MIN, MAX, LESS, AT_MOST, EQUAL, UNEQUAL, AND, OR = range(7, 20)


def _as_float(number: Scalar) -> float:
    try:
        return float(number)
    except OverflowError:
        raise InputError(
            "A formula holds a number above 1e308. Rescale it, or use exact arithmetic."
        ) from None


def assemble(tree: StateFactor, program: list[tuple[int, float]]) -> None:
    """Append `tree` to `program` in postfix order, as (operation, operand) pairs."""
    if not isinstance(tree, Node) or tree.op == "undefined":
        program.append((NUMBER, math.nan if isinstance(tree, Node) else _as_float(tree)))
    elif tree.op in ("cell", "count"):
        program.append((_OPERATIONS.index(tree.op), tree.args[0]))
    else:
        for n, arg in enumerate(tree.args):
            assemble(arg, program)
            if n == len(tree.args) - 1 if tree.op not in BINARY else n > 0:
                program.append((_OPERATIONS.index(tree.op), 0))


@helper
def evaluate(
    operations: Integers, operands: Floats, start: int, stop: int, state: Integers, cells: int, stack: Floats
) -> float:
    """The value of the program in start..stop. `state` holds the cells, then the counters."""
    top = -1
    for step in range(start, stop):
        operation = operations[step]
        if operation <= COUNT:
            top += 1
            operand = operands[step]
            first = cells if operation == COUNT else 0
            stack[top] = operand if operation == NUMBER else state[first + int(operand)]
        elif operation == IF:
            top -= 2
            stack[top] = stack[top + 1] if stack[top] else stack[top + 2]
        elif operation <= LOG:
            a = stack[top]
            stack[top] = floored(a) if operation == FLOOR else np.exp(a) if operation == EXP else np.log(a)
        else:
            top -= 1
            stack[top] = _combine(operation, stack[top], stack[top + 1])
    return stack[0]


@helper
def _combine(operation: int, a: float, b: float) -> float:
    if operation == ADD:
        return added(a, b)
    if operation == MULTIPLY:
        return a * b
    if operation <= MODULO:
        return a / b if operation == DIVIDE else a**b if operation == POWER else modulo(a, b)
    if operation <= MAX:
        return min(a, b) if operation == MIN else max(a, b)
    a = snapped(a, b)
    if operation <= AT_MOST:
        return 1.0 * (a < b if operation == LESS else a <= b)
    if operation <= UNEQUAL:
        return 1.0 * ((a == b) == (operation == EQUAL))
    return 1.0 * (a != 0 and b != 0 if operation == AND else a != 0 or b != 0)
