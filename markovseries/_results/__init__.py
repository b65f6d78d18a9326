"""Series and estimates of observables: evaluation, resummation and storage."""
