"""What an integral sums over: points, boundary pieces or bonds, each with a weight."""

from dataclasses import dataclass

import numpy as np

from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.geometry.labels import Label
from nom_firedrake.operators.operators import Operators
from nom_firedrake.runtime.parallel import Array, anywhere


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Owned points with weights, and for a boundary their normals. With `bonds`, each stands for its support."""

    points: Array
    weights: Array
    normals: Array | None = None
    bonds: Operators | None = None


def unweighted(points: Array, bonds: Operators | None = None) -> Quadrature:
    """Some points, or their bonds, for evaluation."""
    return Quadrature(points.astype(np.int32, copy=False), np.ones(len(points)), bonds=bonds)


def quadrature_of(geometry: Geometry, setting: str, where: Label, bonds: Operators | None) -> Quadrature:
    """The domain of ``dx``, ``ds`` or ``dB`` with an id, or everywhere. Collective."""
    if setting != "surface":
        volumes = geometry.volumes if where == "everywhere" else geometry.region_volumes(where)
        points = np.flatnonzero(volumes).astype(np.int32)
        return Quadrature(points, volumes if len(points) == len(volumes) else volumes[points], bonds=bonds)
    boundary = geometry.require_boundary("ds")
    pieces = np.arange(len(boundary.point))
    if where != "everywhere":
        pieces = pieces[geometry.boundary_facets(where)[boundary.facet]]
        if not anywhere(geometry.comm, len(pieces)):
            raise ValueError(f"ds({where}) has no area: no boundary facet has all its points in that label. Widen it.")
    return Quadrature(boundary.point[pieces], boundary.area[pieces], boundary.normal[pieces])
