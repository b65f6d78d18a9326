"""The asymmetric simple exclusion process: tasep with backward hops."""

import sympy

import markovseries as ms
from markovseries.models import tasep
from markovseries.models.tasep import P, i

q = sympy.Symbol("q")

model = tasep.model.variant(name="asep", add=[ms.Rule("back_hop", P[i] >> P[i - 1], q)])
