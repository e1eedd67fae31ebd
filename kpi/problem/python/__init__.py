"""Plants and costs that are given as Python objects, and not as text."""
