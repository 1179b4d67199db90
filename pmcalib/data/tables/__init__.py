"""Read users' tables, and match their names."""
