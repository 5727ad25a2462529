"""What the engine asks of a measurement, a weight and an outcome, and the rows that they share."""
