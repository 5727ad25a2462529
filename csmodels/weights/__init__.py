"""w: the stabilised weight, and the equations that estimate it."""
