"""tasep with Langmuir kinetics: particles attach and detach at every site."""

import sympy

import markovseries as ms
from markovseries.models import tasep
from markovseries.models.tasep import P, alpha, i

attach, detach = sympy.symbols("attach detach")

model = tasep.model.variant(
    name="langmuir",
    add=[
        ms.Rule("attachment", ms.nothing >> P[i], attach * alpha),
        ms.Rule("detachment", P[i] >> ms.nothing, detach),
    ],
)
