"""tasep in which a particle that is hit from behind may leave."""

import sympy

import markovseries as ms
from markovseries.models import tasep
from markovseries.models.tasep import P, ell, i

rescue = sympy.Symbol("rescue")

model = tasep.model.variant(name="collision", add=[ms.Rule("rescue", P[i] + P[i + ell] >> P[i], rescue)])
