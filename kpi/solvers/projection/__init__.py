"""The paper's solver: the evaluation equation projected on a basis."""
