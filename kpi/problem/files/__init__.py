"""Files as people save them: text in any encoding, YAML, and arrays."""
