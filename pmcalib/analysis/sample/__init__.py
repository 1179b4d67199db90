"""Sample until the chains converge, and weigh separate modes."""
