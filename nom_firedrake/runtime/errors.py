"""The errors that more than one layer raises."""


class UnsupportedError(ValueError, NotImplementedError):
    """Something valid in UFL or Firedrake that has no meaning on this cloud or space."""
