"""Direct and iterative solvers for a generator. `factorise.py` chooses among them."""
