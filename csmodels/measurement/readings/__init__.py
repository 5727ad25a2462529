"""Replicate and validation readings: what they estimate, and what they refute."""
