"""Take out of a discrepancy what a change of theta could do."""
