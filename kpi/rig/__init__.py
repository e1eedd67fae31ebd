"""A controller on a real rig, which samples, is late, and measures only some of the states."""
