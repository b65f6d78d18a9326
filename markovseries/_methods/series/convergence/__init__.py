"""What a solve notes about a model to judge the convergence of its series."""
