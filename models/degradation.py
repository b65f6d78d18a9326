"""tasep on an mRNA that is degraded with all its ribosomes, and replaced by an empty one."""

import sympy

import markovseries as ms
from markovseries.models import tasep
from markovseries.models.tasep import lattice

delta = sympy.Symbol("delta")

model = tasep.model.variant(name="degradation", add=[ms.Rule("decay", lattice.all >> ms.nothing, delta)])
