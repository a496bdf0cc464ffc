"""More points where they are wanted, by bisecting the edges of the cells."""
