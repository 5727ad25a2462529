"""The estimating equations, their solution, and each unit's influence on it."""
