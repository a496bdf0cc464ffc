"""Linear and Newton solves on SNES, eigenproblems on EPS, and time stepping on TS."""
