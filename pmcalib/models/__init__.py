"""PyMC models: the shared builder, its parts, and one preset per method."""
