"""Run the small nodes of a graph, and its compiled Ops, from a list of instructions."""
