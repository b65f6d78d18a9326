"""Rules, models and observables: their validation and display."""
