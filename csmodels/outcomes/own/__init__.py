"""A user's own estimating function as an outcome model."""
