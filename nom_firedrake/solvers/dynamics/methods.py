"""Which of PETSc's methods in time are offered, the default, and warnings about those that do not suit a problem."""

from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.runtime.warning import warn
from nom_firedrake.solvers.dynamics.evolution import Evolution
from nom_firedrake.solvers.dynamics.explicit import Central, RungeKutta
from nom_firedrake.solvers.dynamics.history import Alpha, Multistep
from nom_firedrake.solvers.dynamics.implicit import Implicit
from nom_firedrake.solvers.dynamics.integrator import Integrator
from nom_firedrake.solvers.dynamics.rates import Rates
from nom_firedrake.solvers.dynamics.stages import DiagonallyImplicit, Rosenbrock
from nom_firedrake.solvers.options import Options
from nom_firedrake.solvers.refusals import refuse_unsafe

_INTEGRATORS: dict[str, type[Integrator]] = {
    **dict.fromkeys(("central", "basicsymplectic"), Central),
    **dict.fromkeys(("euler", "rk", "ssp"), RungeKutta),
    **dict.fromkeys(("beuler", "cn", "theta", "bdf"), Multistep),
    **dict.fromkeys(("alpha", "alpha2"), Alpha),
    **dict.fromkeys(("arkimex", "dirk"), DiagonallyImplicit),
    **dict.fromkeys(("eimex", "pseudo"), Implicit),
    "rosw": Rosenbrock,
}
#: The subtypes that are refused, and why.
_REFUSED = {
    "rosw": (("assp3p3s1c", "lassp3p4s2c", "llssp3p4s2c", "ark3"), "has an explicit stage that ignores the mass"),
    "arkimex": (("ars122",), "needs a right-hand side that is free of the mass"),
    "basicsymplectic": (("1", "3", "4"), "is not offered"),
}
#: The methods that have no error estimate: those that PETSc runs with equal steps when asked to adapt, and the others.
_NEVER_ADAPT = ("euler", "ssp", "eimex", "pseudo")
_STEADY = {
    **dict.fromkeys(("central", "basicsymplectic"), None),
    "rk": ("1fe", "2b", "3", "4"),
    "arkimex": ("prssp2", "bpr3", "ars443"),
    "rosw": ("theta1", "theta2"),
}
_LINEARLY_IMPLICIT = ("rosw", "eimex", "pseudo")


def choose_method(evolution: Evolution, rates: Rates, options: Options) -> type[Integrator]:
    """Fill in ``ts_type`` and what goes with it, and give the integrator for that."""
    explicit = _INTEGRATORS.get(options.get("ts_type"), Implicit).is_explicit
    algebraic = not explicit and rates.is_algebraic()
    # Crank-Nicolson never damps an algebraic unknown's first error, and in PETSc assumes a constant mass.
    first_order = "bdf" if algebraic or evolution.has_varying_mass else "cn"
    options.defaults(ts_type="alpha2" if evolution.order == 2 else first_order, ts_adapt_type="none")
    name = options.get("ts_type")
    _refuse_unsuitable(evolution, name, options)
    if algebraic and name == "alpha2":
        options.defaults(ts_alpha_radius=0.5)
    if name in _LINEARLY_IMPLICIT:
        (options.defaults if name == "pseudo" else options.override)(snes_type="ksponly")

    complaints = []
    if name in _NEVER_ADAPT and options.get("ts_adapt_type") in ("basic", "dsp"):
        options.override(ts_adapt_type="none")
        complaints.append(f"ts_type {name} has no error estimate, so its steps do not adapt. Use rk, bdf or arkimex.")
    if algebraic and name in ("cn", "theta", "alpha"):
        complaints.append("An unknown has no time derivative, and is wrong unless it starts right. Use ts_type bdf.")
    if evolution.has_varying_mass and _freezes_mass(name, options) and name != "pseudo":
        complaints.append(f"The mass varies, so ts_type {name} is only of first order. Use bdf or arkimex.")
    if evolution.order == 2 and evolution.space.is_collocated:
        complaints.append('Undamped waves can grow under collocation. Watch their energy, or use scheme="consistent".')
    for complaint in complaints if evolution.space.comm.rank == 0 else ():
        warn(complaint)
    return _INTEGRATORS[name]


def _freezes_mass(name: str, options: Options) -> bool:
    """Whether a method takes the mass at one end of a step for that of the whole step."""
    return name in ("cn", *_LINEARLY_IMPLICIT) or (name == "theta" and options.flag("ts_theta_endpoint"))


def _refuse_unsuitable(evolution: Evolution, name: str, options: Options) -> None:
    if name not in _INTEGRATORS:
        raise UnsupportedError(f"ts_type {name} is not supported. Use one of {', '.join(sorted(_INTEGRATORS))}.")
    kind, subtype, adaptor = _INTEGRATORS[name], options.get(f"ts_{name}_type"), options.get("ts_adapt_type")
    if name in _REFUSED and subtype in _REFUSED[name][0]:
        raise UnsupportedError(f"ts_{name}_type {subtype} {_REFUSED[name][1]}. Leave it out, or choose another.")
    if kind is Central and evolution.order != 2:
        raise UnsupportedError(
            f"ts_type {name}: central differences need Dt(u, 2). For a first-order problem use ts_type euler or rk."
        )
    if not kind.is_explicit and (evolution.order == 2) != (name == "alpha2"):
        raise UnsupportedError(
            f"ts_type {name} does not suit a problem of order {evolution.order} in time. With Dt(u, 2) use alpha2, "
            "central or rk; or write two first-order equations on a mixed space."
        )
    if not evolution.is_linear_in_rate and _freezes_mass(name, options):
        raise UnsupportedError(f"ts_type {name} needs a residual that is linear in Dt(u). Use bdf or arkimex.")
    if adaptor not in ("none", "basic", "dsp") and (name, adaptor) != ("pseudo", "tspseudo"):
        raise UnsupportedError(f"ts_adapt_type {adaptor} is not supported. Use basic, dsp or none.")
    if adaptor != "none" and name in _STEADY and subtype in (_STEADY[name] or (subtype,)):
        raise UnsupportedError(
            f"ts_type {f'{name} {subtype}'.strip()} has no error estimate to adapt by. Use ts_adapt_type none, or the "
            "default rk, bdf, arkimex or alpha2."
        )
    if options.get("snes_type") == "newtonal" and not kind.is_explicit:
        raise UnsupportedError("snes_type newtonal follows a load path, and cannot take steps in time. Leave it out.")
    refuse_unsafe(options, ("ts_",))
