"""Thin wrappers of KSP, SNES, EPS and TS."""
