"""A model for the true values of mismeasured variables, fitted to their readings alone."""
