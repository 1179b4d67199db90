"""What the statistics stand on: messages and limits, compiled functions, and optional tapes."""
