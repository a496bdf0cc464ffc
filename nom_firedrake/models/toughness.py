"""The stretch at which bonds must break for a crack to cost its toughness."""

from numbers import Real

import firedrake
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import no_annotations
from ufl.domain import extract_domains

import nom_firedrake as nom
from nom_firedrake.models.kinematics import bond
from nom_firedrake.models.solids import Modulus, bond_moduli, require_positive
from nom_firedrake.models.weights import bond_weights, influence

#: The mean of |cos| over all directions, by dimension.
_MEAN_COSINE = {1: 1.0, 2: 2 / np.pi, 3: 0.5}


@no_annotations
def critical_stretch(
    V: ufl.FunctionSpace, E: Modulus, toughness: Modulus, nu: float | None = None, plane: str | None = None
) -> Modulus:
    """The stretch at which bonds must break, for the work of pulling a body apart to be `toughness` for each area.

    It is a number. If the horizon, E or the toughness varies, it is a UFL expression on bonds. Collective.

    Args:
        V: the displacement's space, whose radius is the horizon.
        E: Young's modulus: a number or any UFL scalar.
        toughness: the energy that a crack costs for each area.
        nu: Poisson's ratio, for `linear_solid` and `correspondence`. Leave it out for `bond_based`.
        plane: in 2D, ``"strain"`` or ``"stress"``.

    >>> cloud = nom.PointCloud.from_mesh(UnitSquareMesh(12, 12))
    >>> V = nom.VectorFunctionSpace(cloud, radius=0.26)
    >>> weak, tough = (nom.models.critical_stretch(V, 1e9, G, plane="stress") for G in (100, 400))
    >>> round(tough / weak, 8)  # it goes as the root of the toughness
    2.0
    """
    radius = nom.SupportRadius(V)
    cloud, dim = V.mesh(), V.mesh().geometric_dimension
    if not (nu is None or isinstance(nu, Real | firedrake.Constant)):
        raise ValueError("critical_stretch takes one Poisson's ratio nu for the whole body. Give a number.")
    require_positive("The toughness", toughness)
    b, c = bond_moduli(dim, E, None if nu is None else float(nu), plane)
    # A bond of length r crosses the planes within r |cos| of its point, and holds b w s^2 when it breaks.
    lengths = bond_weights(V) * bond(V)[1] / radius("+") * nom.dB(V, include_broken=True)
    reach = nom.assemble(lengths) / cloud.comm.allreduce(cloud.volumes.sum()) * _MEAN_COSINE[dim]
    smallest = cloud.comm.allreduce(radius.values.min(initial=np.inf), MPI.MIN)
    uniform = smallest == cloud.comm.allreduce(radius.values.max(initial=0), MPI.MAX)
    critical = (toughness / (b * _coupling(dim, c) * reach * (smallest if uniform else radius))) ** 0.5
    return ufl.avg(critical) if extract_domains(ufl.as_ufl(critical)) else float(critical)


def _coupling(dim: int, c: float) -> float:
    """The work of parting two rigid halves of a continuous linear solid, over what it would be with c = 0.

    A bond of length r across the cut has the stretch ``opening * cos / r``, so the steepest and shortest break first.
    """
    grid = (np.arange(96) + 0.5) / 96
    length, cosine = (a.ravel() for a in np.meshgrid(grid, np.cos(np.pi / 2 * grid) if dim == 2 else grid))
    order = np.argsort(length / cosine)
    length, cosine = length[order], cosine[order]
    weights = influence(length) * length ** (dim - 1)
    crossing = weights / (2 * weights.sum()) * (length * cosine > grid[:, None])  # for each distance from the cut
    lost = np.cumsum(crossing, axis=1) - crossing / 2
    rates = crossing * cosine / length
    mean = (rates.sum(axis=1, keepdims=True) - np.cumsum(rates, axis=1) + rates / 2) * length / cosine
    return float((crossing * (1 + c * mean / (1 + c * lost)) ** 2).sum() / crossing.sum())
