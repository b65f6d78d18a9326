"""Residual trees as stack programs, for compiled code to evaluate in any state."""

from __future__ import annotations

import math

import numpy as np

from .._types import Floats, Integers
from .formulas import BINARY, CANCELLED, UNARY, Node, Residual
from .inlining import helper

_OPERATIONS = ("number", "cell", "count", "if", *UNARY, *BINARY)
NUMBER, CELL, COUNT, IF, FLOOR, EXP, LOG = range(7)
ADD, MULTIPLY, DIVIDE, POWER, MODULO, MIN, MAX, LESS, AT_MOST, EQUAL, UNEQUAL, AND, OR = range(7, 20)


def assemble(tree: Residual, program: list[tuple[int, float]]) -> None:
    """Append `tree` to `program` in postfix order, as (operation, operand) pairs."""
    if not isinstance(tree, Node) or tree.op == "undefined":
        program.append((NUMBER, math.nan if isinstance(tree, Node) else float(tree)))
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
    """`state` holds the cells, then the counters."""
    top = -1
    for step in range(start, stop):
        operation = operations[step]
        if operation <= COUNT:
            top += 1
            operand = operands[step]
            stack[top] = (
                operand if operation == NUMBER else state[int(operand) + cells * (operation == COUNT)]
            )
        elif operation == IF:
            top -= 2
            stack[top] = stack[top + 1] if stack[top] else stack[top + 2]
        elif operation <= LOG:
            a = stack[top]
            stack[top] = np.floor(a) if operation == FLOOR else np.exp(a) if operation == EXP else np.log(a)
        else:
            top -= 1
            stack[top] = _combine(operation, stack[top], stack[top + 1])
    return stack[0]


@helper
def _combine(operation: int, a: float, b: float) -> float:
    if operation == ADD:
        return 0.0 if abs(a + b) < CANCELLED * abs(a) else a + b
    if operation == MULTIPLY:
        return a * b
    if operation <= MODULO:
        return a / b if operation == DIVIDE else a**b if operation == POWER else a % b
    if operation <= MAX:
        return min(a, b) if operation == MIN else max(a, b)
    if operation <= AT_MOST:
        return 1.0 * (a < b if operation == LESS else a <= b)
    if operation <= UNEQUAL:
        return 1.0 * ((a == b) == (operation == EQUAL))
    return 1.0 * (a != 0 and b != 0 if operation == AND else a != 0 or b != 0)
