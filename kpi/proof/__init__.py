"""Proofs of settling and of the gain. `search` finds them, and `checker` alone is trusted."""
