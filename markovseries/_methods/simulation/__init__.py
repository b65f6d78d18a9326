"""The simulation: time averages along a run of Gillespie's algorithm."""
