"""Clouds, spaces, functions and boundary conditions as UFL objects."""
