"""The exact solve: the whole master equation, with no expansion."""
