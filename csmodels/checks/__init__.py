"""The assumptions that a fit's own data can refute."""
