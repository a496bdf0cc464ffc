"""Projection onto a cloud of what lives on a Firedrake mesh or on another cloud."""

import firedrake
import numpy as np
from finat.ufl import FiniteElement
from scipy.sparse import csr_array
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import Expr
from ufl.domain import extract_unique_domain

from nom_firedrake.bridge.meshes import space_of_shape
from nom_firedrake.bridge.transfer import is_source_of, transfer_into
from nom_firedrake.runtime.parallel import Array, anywhere, combine
from nom_firedrake.search.location import locate
from nom_firedrake.spaces.field import Field

_MASS_SOLVE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
_STEPS = 40  # each leaves at most 4/5 of the error


def project_into(u: Field, source: Expr) -> None:
    """Set u to the function, linear on its cells, that is nearest to the source at the source's quadrature points.

    On the mesh that the cloud came from, that is Firedrake's projection. Otherwise it starts from the interpolant, so
    linear fields are exact, and corrects that by Richardson's iteration on the mass matrix. If the two bodies are the
    same, the integrals agree to rounding. Collective.
    """
    cloud, mesh = u.function_space().mesh(), extract_unique_domain(source)
    if not cloud.geometry.cracks and is_source_of(mesh, cloud):
        P1 = space_of_shape(mesh, "CG", 1, u.ufl_shape)
        return transfer_into(u, firedrake.project(source, P1, solver_parameters=_MASS_SOLVE))
    transfer_into(u, source)
    geometry = cloud.geometry
    layout, volumes = geometry.layout, geometry.volumes[:, None]
    points, weights, values = _samples(source)
    located = locate(geometry, points, 0.25)
    is_within = not anywhere(u.comm, not located.inside.all())
    inside = located.inside & (True if is_within else locate(geometry, points, 1e-6).inside)

    samples = located.deliver(np.column_stack([weights, values]) * inside[:, None])
    rows = np.flatnonzero(samples[:, 0])
    nodes, shares = located.nodes[rows], located.shares[rows]
    blend = csr_array(
        (shares.ravel(), nodes.ravel(), np.arange(len(rows) + 1) * nodes.shape[1]), (len(rows), layout.size)
    )
    spread = blend.T.multiply(samples[rows, 0]).tocsr()
    # Where the source is coarser than the cloud, a sample weighs more than the points that it reaches.
    masses = np.maximum(volumes, layout.reduce(abs(spread) @ np.ones((len(rows), 1))))
    mass, loads = spread @ blend, spread @ samples[rows, 1:]
    for _ in range(_STEPS if geometry.cells is not None else 1):
        u.array[:] += layout.reduce(loads - mass @ layout.gather(u.array)) / masses

    # What is left is the error of the source's quadrature on the cloud's cells. A field that is zero stays so.
    sizes = np.abs(u.array)
    wanted, found, size = combine(u.comm, [weights @ values, *((volumes * a).sum(axis=0) for a in (u.array, sizes))])
    source_volume, own_volume = combine(u.comm, [weights.sum(), volumes.sum()])
    if is_within and abs(source_volume - own_volume) < 1e-9 * own_volume:
        u.array[:] += sizes * (wanted - found) / np.where(size > 0, size, 1)


def _samples(source: Expr) -> tuple[Array, Array, Array]:
    """This rank's quadrature points for the source, their weights, and its components there."""
    if isinstance(source, Field):
        geometry = source.function_space().geometry
        return geometry.points, geometry.volumes, source.array
    mesh = extract_unique_domain(source)
    degree = int(np.clip(np.max(estimate_total_polynomial_degree(expand_derivatives(source))) + 1, 2, 4))
    if mesh.ufl_cell().is_simplex:
        element = FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
    else:  # Firedrake has no such element on hexahedra, but this one's nodes are Gauss points
        element, degree = FiniteElement("DQ", mesh.ufl_cell(), degree // 2, variant="spectral"), degree + 2
    rule = firedrake.dx(domain=mesh, degree=degree, scheme="default")
    weights = firedrake.assemble(firedrake.TestFunction(firedrake.FunctionSpace(mesh, element)) * rule).dat.data_ro

    def at_points(expression: Expr) -> Array:
        shape = expression.ufl_shape
        V = (
            firedrake.TensorFunctionSpace(mesh, element, shape=shape)
            if shape
            else firedrake.FunctionSpace(mesh, element)
        )
        return firedrake.Function(V).interpolate(expression).dat.data_ro.reshape(-1, int(np.prod(shape)))

    return np.ascontiguousarray(at_points(firedrake.SpatialCoordinate(mesh))), weights, at_points(source)
