"""Open-loop optima from many starts, and the value function that they teach."""
