"""Forecasts of the number of states, so that a hopeless job is refused early."""
