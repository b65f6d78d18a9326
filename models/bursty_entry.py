"""tasep behind a gate that opens and closes."""

import sympy

import markovseries as ms
from markovseries.models import tasep
from markovseries.models.tasep import P, alpha

k_on, k_off = sympy.symbols("k_on k_off")
gate = ms.counter("gate", maximum=1)

model = tasep.model.variant(
    name="bursty_entry",
    add=[ms.Rule("opening", ms.nothing >> gate, k_on), ms.Rule("closing", gate >> ms.nothing, k_off)],
    replace=[ms.Rule("entry", ms.nothing >> P[1], alpha, when=gate > 0)],
)
