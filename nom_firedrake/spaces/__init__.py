"""Clouds, spaces and fields as UFL objects."""
