"""Find modes, and start and reparametrise the chains."""
