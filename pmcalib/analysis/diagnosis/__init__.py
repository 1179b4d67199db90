"""Say when a posterior should not be trusted, and why."""
