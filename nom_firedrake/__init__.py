"""The Nonlocal Operator Method as a Firedrake plug-in."""
