"""An emulator at many sites: its exact mean at each, and its error through knots among them."""
