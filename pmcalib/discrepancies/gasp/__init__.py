"""Gaussian-process discrepancies, plain and scaled."""
