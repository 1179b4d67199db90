"""How reality may differ from the simulator."""
