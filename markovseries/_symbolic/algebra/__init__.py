"""Exact algebra that knows no claim: rational functions, substitution, cases, identities, signs, matrices."""
