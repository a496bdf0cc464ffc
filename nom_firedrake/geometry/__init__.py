"""A body shared among the ranks: points, volumes, cells, boundary, labels and ghosts."""
