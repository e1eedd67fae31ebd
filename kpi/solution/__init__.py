"""The result, its file, its figures and its exports."""
