"""Stacking the measurement, the weights and the outcome, and solving."""
