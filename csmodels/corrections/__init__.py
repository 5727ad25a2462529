"""The corrected score, and the three corrections that the paper compares with it."""
