import markovseries as ms

# TASEP expanded in the exit rate.
model = ms.load_model("tasep").variant(small="beta", name="small_beta")
