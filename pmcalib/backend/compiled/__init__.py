"""Numba functions with their cache, BLAS, and the base of our Ops."""
