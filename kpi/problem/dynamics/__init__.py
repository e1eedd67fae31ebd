"""The plant: its rates, their checks, where it rests and what it conserves."""
