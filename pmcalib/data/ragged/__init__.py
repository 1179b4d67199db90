"""Runs on grids of their own, and tables with a row for each value."""
