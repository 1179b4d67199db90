"""History matching: rule out the parameters that cannot match the field data."""
