"""C: what stands for each row's true values, and the equations that estimate it."""
