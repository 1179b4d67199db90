"""Choose further runs where they sharpen the posterior, one batch or a whole campaign."""
