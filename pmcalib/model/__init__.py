"""Assemble the parts into a PyMC model."""
