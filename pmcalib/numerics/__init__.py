"""Array algebra in NumPy and Numba. Nothing here imports PyMC."""
