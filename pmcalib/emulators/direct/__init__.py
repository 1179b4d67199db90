"""A simulator that is called, with no stand-in."""
