"""`Noise`: what users say of the measurement errors, and the variables that follow from it."""
