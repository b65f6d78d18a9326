"""Tell the factors whose sign floats are sure to get right, so that a kernel can explore an exact model."""

from fractions import Fraction

from .trees import Node

_LARGEST_NUMBER, _LARGEST_EXPONENT, _MOST_FACTORS = 2**16, 3, 4
LARGEST_COUNT = 2**30  # With these, sums stay whole numbers that a float holds exactly.
_WHOLE = ("+", "min", "max", "<", "<=", "=", "!=", "&", "|", "if")


def has_sure_sign(factor: object) -> bool:
    """Whether it is a product or ratio of whole numbers, which rounding never takes to 0 or past it."""
    if not isinstance(factor, Node):
        return isinstance(factor, int | Fraction) and (
            not factor or Fraction(1, _LARGEST_NUMBER**2) < abs(Fraction(factor)) < _LARGEST_NUMBER**2
        )
    if factor.op in ("*", "/"):
        return len(factor.args) <= _MOST_FACTORS and all(map(has_sure_sign, factor.args))
    if factor.op == "if":
        return _is_whole(factor.args[0]) and all(map(has_sure_sign, factor.args[1:]))
    if factor.op == "pow":
        base, exponent = factor.args
        return isinstance(exponent, int) and abs(exponent) <= _LARGEST_EXPONENT and has_sure_sign(base)
    return _is_whole(factor)


def _is_whole(node: object) -> bool:
    """Whether it is a whole number that grows at most linearly with the counters."""
    if not isinstance(node, Node):
        return isinstance(node, int) and abs(node) < _LARGEST_NUMBER
    if node.op == "*":
        number, *others = node.args
        return isinstance(number, int) and _is_whole(number) and len(others) == 1 and _is_variable(others[0])
    return _is_variable(node) or (node.op in _WHOLE and all(map(_is_whole, node.args)))


def _is_variable(node: object) -> bool:
    return isinstance(node, Node) and node.op in ("cell", "count")
