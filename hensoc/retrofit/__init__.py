"""Changes to an existing network, and uses of its waste heat."""
