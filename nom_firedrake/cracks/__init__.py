"""Cutting the cells that cracks touch, so that volumes and gradients end at the faces of a crack."""
