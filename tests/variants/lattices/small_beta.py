"""TASEP expanded in the exit rate."""

import markovseries as ms

model = ms.load_model("tasep").variant(small="beta", name="small_beta")
