"""ψ: the estimating function of the outcome model."""
