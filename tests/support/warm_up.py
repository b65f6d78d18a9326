"""Compile the kernels while mypy runs. In the tests, all workers would wait for the one that compiles."""

import markovseries as ms

model, values = ms.load_model("tasep"), {"L": 40, "alpha": 0.1, "beta": 1}
ms.closure(model, values)
ms.simulate(model, values)
ms.solve(model, 3, values)
ms.solve(model, 4, values, engine="graph")
ms.steady_state(model, values | {"L": 12})
