"""Searches in space: neighbours, crossings, and where given coordinates lie."""
