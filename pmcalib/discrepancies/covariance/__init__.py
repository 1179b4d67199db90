"""A discrepancy with any of PyMC's covariance functions."""
