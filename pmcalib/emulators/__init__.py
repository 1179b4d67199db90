"""Stand-ins for a simulator, one class per file."""
