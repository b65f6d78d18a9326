"""Reach a tolerance by the cheapest method that can."""
