"""Exact algebra that knows no claim: rational functions, cases, identities and signs."""
