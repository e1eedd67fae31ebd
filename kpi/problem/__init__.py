"""What the user typed, checked, and turned into one plain `Model`."""
