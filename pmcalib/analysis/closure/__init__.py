"""Calibrate to held-out runs, whose parameters are known, and see whether they are recovered."""
