"""Declare a model's variables, from users' priors or from defaults."""
