"""Principal components whose GPs' hyperparameters are sampled."""
