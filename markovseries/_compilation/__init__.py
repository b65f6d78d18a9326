"""A model and its values become rule tables, once, for every engine."""
