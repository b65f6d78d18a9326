"""What each part of a job takes in bytes and in seconds, as benchmarks/speed.py measures it.

Limits and the choice of a method rest on these counts and never on a clock, so that the same input always
takes the same route.
"""

from typing import NamedTuple


class Footprint(NamedTuple):
    """The bytes that a job holds for each part of a state graph, besides the graph itself."""

    state: float = 0
    edge: float = 0
    coefficient: float = 0
    in_cycle: float = 0  # more for a state of a large cycle, as all of depth 0 are


SERIES_IN_FLOATS = Footprint(state=25, coefficient=32, in_cycle=450)  # with the runs that measure rounding
EXACT_SERIES = Footprint(state=30, edge=120, coefficient=250, in_cycle=2000)
EXACT_SOLVE = Footprint(state=500, edge=24)
WHOLE_CHAIN = Footprint(state=400, edge=120)  # while it is ordered by depth, or written out
NETWORKX = Footprint(state=2000, edge=800)

BYTES_PER_INSTANCE = 50
BYTES_PER_GRAPH_STATE = 80  # at least
BYTES_PER_PYTHON_STATE, BYTES_PER_PYTHON_EDGE = 600, 60  # of a Chain whose states are short tuples
BYTES_PER_BLOCK_STATE, BYTES_PER_BLOCK_EDGE = 256, 70  # in a cycle, with its Krylov vectors
BYTES_PER_RATE = 24  # of a sparse matrix, by row and by column
BYTES_PER_EXACT_NUMBER = 100  # for the Python object, besides its digits
BYTES_PER_RESPONSE = 120  # of one state at one order, for a cumulant or a derivative
BYTES_PER_DERIVATIVE = 80  # of one entry by one number, at one order
BYTES_PER_IRREGULAR_MOVE, BYTES_PER_MEASUREMENT = 120, 40  # on the sweep
BYTES_PER_WINDOW_STATE, BYTES_PER_LINEARISED_FLOW = 60, 400  # of the closure, at one site
BYTES_PER_PAIR_OF_UNKNOWNS = 32  # in a fit

SECONDS_PER_SWEPT_STATE = 4e-9
SECONDS_PER_GRAPH_STATE, SECONDS_PER_PYTHON_STATE = 4e-6, 4e-5  # with room for cycles
SECONDS_PER_EXACT_STATE = 4e-5
SECONDS_PER_EVENT, SECONDS_PER_PYTHON_EVENT = 8e-8, 1e-6
SECONDS_PER_CLOSURE_SWEEP, SECONDS_PER_WINDOW_STATE = 3e-5, 2.5e-8  # the second at one site
