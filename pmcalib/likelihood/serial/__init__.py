"""Errors that follow one another along a curve, at a cost that is linear in its length."""
