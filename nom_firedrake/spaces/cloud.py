"""The point cloud, as a UFL domain."""

import os
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
import ufl
from finat.ufl import VectorElement
from mpi4py import MPI

from nom_firedrake.geometry import arrays, marking
from nom_firedrake.geometry.body import Body
from nom_firedrake.geometry.cracks import checked_crack
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.runtime.errors import NotFiredrakes
from nom_firedrake.runtime.parallel import Array, Comm, together

if TYPE_CHECKING:
    from nom_firedrake.spaces.function import Function

_CELLS = {1: ufl.interval, 2: ufl.triangle, 3: ufl.tetrahedron}


class PointCloud(ufl.Mesh, NotFiredrakes):
    """Points with volumes and, where known, a boundary. It takes a mesh's place in UFL.

    Args:
        points: ``(n, d)`` coordinates, the same on every rank.
        volumes: ``(n,)`` or one number. If left out, volumes and the boundary are reconstructed from the points.
        inside: for reconstruction: takes ``(k, d)`` coordinates and says which lie in the body.
        length_scale: for reconstruction: gaps wider than this lie outside the body.
        period: the period along each axis, with None for an axis that has none.

    The cloud orders its points along a space-filling curve. Every array of one value for each point follows
    `points`, and `numbers` leads back to the order in which they were given.

    >>> cloud = PointCloud([[0, 0], [1, 0], [0, 1], [1, 1]])
    >>> float(cloud.volumes.sum())
    1.0
    """

    def __init__(
        self,
        points: Any,
        volumes: Any = None,
        *,
        inside: Callable[[Array], Array] | None = None,
        length_scale: float | None = None,
        period: Any = None,
        comm: Comm = MPI.COMM_WORLD,
    ) -> None:
        self._build(comm, arrays.replicated_body(comm, points, volumes, period, inside, length_scale))

    def _build(self, comm: Comm, body: Body) -> None:
        self.comm = comm
        self._geometry = Geometry(comm, body)
        self._mesh: Any = None  # the Firedrake mesh whose vertices these are
        self._made_mesh: Any = None  # or else one made for `to_firedrake`
        self._operators: WeakValueDictionary[Any, Any] = WeakValueDictionary()
        self._operators_made = 0
        dim = self._geometry.dim
        super().__init__(VectorElement("Lagrange", _CELLS[dim], 1, dim=dim))

    @classmethod
    def _from_body(cls, comm: Comm, body: Body) -> "PointCloud":
        cloud = cls.__new__(cls)
        cloud._build(comm, body)
        return cloud

    @classmethod
    def from_parts(cls, points: Any, volumes: Any, *, period: Any = None, comm: Comm = MPI.COMM_WORLD) -> "PointCloud":
        """A cloud of which each rank gives its own points and volumes. Points are numbered rank after rank."""
        return cls._from_body(comm, arrays.partial_body(comm, points, volumes, period))

    @classmethod
    def from_mesh(cls, mesh: Any) -> "PointCloud":
        """The vertices of a Firedrake mesh where they are now, with its volumes, boundary, and cell and facet ids."""
        from nom_firedrake.io.firedrake_meshes import cloud_from_mesh

        return cloud_from_mesh(cls, mesh)

    @classmethod
    def read(cls, path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD, **options: Any) -> "PointCloud":
        """A cloud from a mesh file or a table of particles.

        The options are ``node_sets``, ``columns``, ``encoding``, ``decimal`` and ``format``, and for a file with
        neither cells nor volumes ``inside`` and ``length_scale``.
        """
        from nom_firedrake.io.load import cloud_from_file

        return cloud_from_file(cls, comm, path, **options)

    @property
    def points(self) -> Array:
        """``(n, d)`` coordinates of the points that this rank owns. Read only."""
        return read_only(self._geometry.points)

    @property
    def volumes(self) -> Array:
        """``(n,)`` volumes of the points that this rank owns. Read only."""
        return read_only(self._geometry.volumes)

    @property
    def numbers(self) -> Array:
        """Each owned point's row, from 0, in the array or file that it came from, or its P1 node in the mesh."""
        return read_only(self._geometry.numbers)

    @property
    def labels(self) -> dict[str, int]:
        """The id of each named label, for ``dx(...)`` and ``ds(...)``."""
        return _Names({name: number for name, (_, number) in self._geometry.labels.names.items()})

    @property
    def coordinates(self) -> ufl.SpatialCoordinate:
        """The coordinates as a UFL expression. A cloud cannot be moved."""
        return ufl.SpatialCoordinate(self)

    @cached_property
    def point_data(self) -> dict[str, "Function"]:
        """The values that came with the points in a file, as functions on the default spaces."""
        from nom_firedrake.io.load import point_data

        return point_data(self)

    def mark_region(self, name: str, condition: Any) -> int:
        """Label the points that meet a condition, for ``dx`` and `DirichletBC`, and return the label's id.

        The condition is a UFL one, such as ``x < 0.5``, or a function from ``(n, d)`` coordinates to n booleans.
        """
        return marking.mark_region(self._geometry, name, self._meets(condition))

    def mark_boundary(self, name: str, condition: Any) -> int:
        """Label the boundary points that meet a condition, and the facets all of whose points do."""
        return marking.mark_boundary(self._geometry, name, self._meets(condition))

    def add_crack(self, vertices: Any) -> None:
        """Cut the body at a position in 1D, along a chain of segments in 2D, or along a flat polygon in 3D."""
        if self._operators_made:
            raise ValueError("This cloud already has spaces, whose bonds would cross the crack. Add cracks first.")
        self._geometry.cracks.append(checked_crack(vertices, self._geometry.dim))

    def _meets(self, condition: Any) -> Array:
        if isinstance(condition, ufl.core.expr.Expr):
            from nom_firedrake.forms.pointwise import holds

            return holds(self, condition)
        with together(self.comm):
            mask = np.asarray(condition(self.points))
            if mask.shape != (len(self.points),) or mask.dtype != bool:
                raise ValueError(
                    f"A condition takes (n, d) coordinates and returns n booleans, as in lambda x: x[:, 0] < 1; "
                    f"this one returned {mask.dtype} of shape {mask.shape}."
                )
        return mask


class _Names(dict[str, int]):
    def __missing__(self, name: str) -> int:
        raise _UnknownLabel(f"Unknown label {name!r}. The known ones are: {', '.join(map(repr, self)) or 'none'}.")


class _UnknownLabel(KeyError, ValueError):
    __str__ = ValueError.__str__


def read_only(array: Array) -> Array:
    """A view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view
