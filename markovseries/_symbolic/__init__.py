"""Closed forms, balance equations and proofs.

Each part imports only from those before it: algebra, claims, equations, derive, then check and prove (which
do not import each other), decision, order_by_order, verify. Start reading at `decision.decide`.
"""
