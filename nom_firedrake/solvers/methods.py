"""The default method in time, and warnings about methods that do not suit a problem."""

import warnings

from nom_firedrake.solvers.evolution import Evolution
from nom_firedrake.solvers.options import Options


def choose_method(evolution: Evolution, options: Options) -> None:
    """Fill in ``ts_type`` and what goes with it."""
    algebraic, complaints = evolution.has_algebraic_field, []
    if evolution.order == 1:
        # Crank-Nicolson never damps an algebraic field's first error, and in PETSc assumes a constant mass.
        options.defaults(ts_type="bdf" if algebraic or evolution.has_varying_mass else "cn")
        if algebraic and options.get("ts_type") in ("cn", "theta", "alpha"):
            complaints.append("A field has no time derivative, and is wrong unless it starts right. Use ts_type bdf.")
    else:
        options.defaults(ts_type="alpha2")
        if algebraic and options.get("ts_type") == "alpha2":
            options.defaults(ts_alpha_radius=0.5)
        if evolution.space.fields()[0][0].scheme == "collocation":
            complaints.append(
                'Undamped waves can grow under collocation. ChangeDetector their energy, or use scheme="consistent".'
            )
    options.defaults(ts_adapt_type="none")
    for complaint in complaints if evolution.space.comm.rank == 0 else ():
        warnings.warn(complaint, stacklevel=3)
