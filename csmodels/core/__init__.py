"""The numerical engine. It knows about numpy and scipy, and nothing of formulas or frames."""
