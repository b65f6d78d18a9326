"""Formulas as small trees, which are evaluated and differentiated without SymPy."""
