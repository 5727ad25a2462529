"""Several fits of one model, side by side."""
