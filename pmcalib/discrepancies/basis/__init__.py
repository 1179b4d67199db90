"""A discrepancy in the span of basis vectors."""
