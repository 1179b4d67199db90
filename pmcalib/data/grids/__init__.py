"""Where outputs lie, and how to read them elsewhere."""
