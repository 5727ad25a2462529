"""From a user's frame to the analysed rows and their columns."""
