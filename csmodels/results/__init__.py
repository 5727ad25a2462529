"""What a fit offers: coefficients, curves, summaries, further analyses and plots."""
