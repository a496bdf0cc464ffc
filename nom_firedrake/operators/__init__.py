"""Supports, weights, the fit and its correction. Arrays in, arrays out."""
