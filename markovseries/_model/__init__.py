"""Lattices, rules, observables and models, as the user declares them in SymPy."""
