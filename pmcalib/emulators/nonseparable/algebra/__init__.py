"""The nonseparable correlation, and the solvers for it."""
