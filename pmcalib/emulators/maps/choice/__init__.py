"""Choosing the maps from the runs."""
