"""A model and its values become tables of rates, which every method reads."""
