"""One GP over inputs, space and time."""
