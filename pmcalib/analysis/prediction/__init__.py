"""Draw reality and its parts."""
