"""An emulator that the user brings, as a function."""
