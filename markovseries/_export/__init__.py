"""Results as figures, and models in other languages."""
