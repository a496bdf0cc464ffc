"""Points, volumes, boundary, labels, ownership and ghosts."""
