"""A GP for every output, all with one correlation."""
