"""Recording on pyadjoint's tape. Importing the recorders provides them to `runtime.taping`."""

from nom_firedrake.adjoint import assignments, evaluations, riesz, solves, transfers  # noqa: F401
