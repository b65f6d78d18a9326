"""The kernel that solves x Q0 = -inflow, by substitution along the flow."""

from markovseries._base.tiers import Tiered, helper
from markovseries._base.types import Floats, Integers, Scalars
from .components import Components
from .edges import Edges

# Within these, no product of a few numbers leaves the range of floats.
_TINY, _HUGE = 1e-70, 1e70
_LEAST_SHARE = 1e-200  # of a cycle's largest inflow; what is smaller may have underflowed on its way


@Tiered
def substitute(
    edges: Edges,
    powers: Integers,
    components: Components,
    x: Scalars,
    top: int,
    bottom: int,
    noise: Floats,
    dense: Floats,
) -> int:
    """Turn the inflow x of each state into its weight, for the places from `top` down to `bottom`.

    Returns where it stopped: above `bottom` at a closed class, or at a cycle that `dense` cannot take.
    With `noise`, whose length is a power of 2, each weight gets one of those relative errors.
    """
    while top > bottom:
        first = components.first[top - 1]
        if top - first > 1:
            if components.is_closed[first] or top - first >= len(dense):
                return top
            if not _solve_cycle(edges, powers, components, x, first, top, dense):
                return top
        for place in range(first, top):
            state = components.order[place]
            if x[state] == 0 or components.is_closed[place]:
                continue
            start, stop = edges.starts[state], edges.starts[state + 1]
            if top - first == 1:
                total = 0
                for edge in range(start, stop):
                    if not powers[edges.term[edge]]:
                        total = total + edges.value[edge]
                x[state] = x[state] / total
            if len(noise):
                x[state] *= 1 + noise[place & (len(noise) - 1)]
            for edge in range(start, stop):
                target = edges.target[edge]
                if not powers[edges.term[edge]] and (top - first == 1 or components.place[target] < first):
                    x[target] = x[target] + x[state] * edges.value[edge]
        top = first
    return top


@helper
def _solve_cycle(
    edges: Edges, powers: Integers, components: Components, x: Floats, first: int, top: int, dense: Floats
) -> bool:
    """Elimination with pivots that are sums. It leaves x alone, and returns False, if numbers get extreme.

    `dense` holds the rates within the cycle, a last column of leaks, and a last row for the solution.
    """
    size, largest = top - first, 0.0
    for k in range(size):
        dense[size, k] = x[components.order[first + k]]
        largest = max(largest, abs(dense[size, k]))
    if not largest:
        return True
    for k in range(size):
        state = components.order[first + k]
        dense[size, k] /= largest
        for j in range(size + 1):
            dense[k, j] = 0.0
        for edge in range(edges.starts[state], edges.starts[state + 1]):
            if not powers[edges.term[edge]]:
                inner = components.place[edges.target[edge]] - first
                dense[k, inner if inner >= 0 else size] += edges.value[edge]
    for k in range(size):
        pivot = 0.0
        for j in range(k + 1, size + 1):
            pivot += dense[k, j]
        if not _TINY < pivot < _HUGE:
            return False
        for i in range(k + 1, size + 1):
            if dense[i, k]:
                dense[i, k] = share = dense[i, k] / pivot
                if i < size and not _TINY < share < _HUGE:
                    return False
                for j in range(k + 1, size + 1):
                    dense[i, j] += share * dense[k, j]
    for k in range(size - 1, -1, -1):
        for i in range(k + 1, size):
            dense[size, k] += dense[size, i] * dense[i, k]
        if 0 < abs(dense[size, k]) < _LEAST_SHARE or not abs(dense[size, k]) < 1 / _LEAST_SHARE:
            return False
    for k in range(size):
        x[components.order[first + k]] = dense[size, k] * largest
    return True
