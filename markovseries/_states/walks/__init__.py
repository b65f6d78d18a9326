"""Random walks on the states of a rule model."""
