"""PyTensor Ops, one per file."""
