"""Principal components of the outputs, with a GP for each weight."""
