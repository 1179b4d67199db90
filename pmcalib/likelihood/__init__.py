"""The one Gaussian density of the field data, its conditionals and its predictor."""
