"""The three estimators: thin fronts that turn formulas and data into one problem."""
