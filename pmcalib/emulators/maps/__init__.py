"""Maps between a simulator's inputs and outputs and those that its GPs see."""
