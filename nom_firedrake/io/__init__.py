"""Files, plots, and transfer to and from Firedrake."""
