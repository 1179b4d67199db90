"""Sources at sites that each have their own theta."""
