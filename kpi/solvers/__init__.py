"""The ways to a value function, and the choice among them."""
