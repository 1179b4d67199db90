"""Student-t errors, as Gaussian ones with a weight each."""
