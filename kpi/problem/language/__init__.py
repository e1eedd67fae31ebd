"""The language of expressions: from text to graphs, and back to text."""
