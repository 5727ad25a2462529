"""The paper's simulations, and their comparison with its tables. Not a public interface."""
