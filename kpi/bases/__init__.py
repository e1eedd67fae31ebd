"""Families of functions in which the value is written."""
