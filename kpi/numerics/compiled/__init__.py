"""The loops that Numba compiles. None depends on the plant, so each is compiled once, and kept."""
