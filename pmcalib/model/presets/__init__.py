"""One preset for each published method."""
