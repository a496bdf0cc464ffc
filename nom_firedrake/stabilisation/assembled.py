"""Refusal of assembled matrices and vectors that lack a hourglass term which they need."""


def require_terms(operand: object) -> None:
    """Raise if an operand was assembled from forms to which `stabilise` would add a term."""
