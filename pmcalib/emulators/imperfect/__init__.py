"""Runs with gaps, and runs with noise."""
