"""The point cloud, as a UFL domain."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, TypeAlias

import firedrake
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.classes import Condition, Expr

from nom_firedrake.bridge.meshes import body_of_mesh
from nom_firedrake.forms.pointwise import holds
from nom_firedrake.frontend.function import Function
from nom_firedrake.geometry import arrays, marking
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.readers.read import read_body
from nom_firedrake.reconstruction.complete import Inside, completed
from nom_firedrake.runtime.files import PathLike
from nom_firedrake.runtime.parallel import Array, Comm, together
from nom_firedrake.runtime.progress import stage
from nom_firedrake.spaces.cloud import Cloud
from nom_firedrake.spaces.constructors import FunctionSpace

#: A UFL condition, or a function from ``(n, d)`` coordinates to n booleans.
Selection: TypeAlias = Condition | Callable[[Array], ArrayLike]


class PointCloud(Cloud):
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
        points: ArrayLike,
        volumes: ArrayLike | None = None,
        *,
        inside: Inside = None,
        length_scale: float | None = None,
        period: arrays.Period = None,
        comm: Comm = MPI.COMM_WORLD,
    ) -> None:
        super().__init__(Geometry(comm, arrays.replicated_body(comm, points, volumes, period, inside, length_scale)))

    @classmethod
    def of(cls, geometry: Geometry, source_mesh: firedrake.MeshGeometry | None = None) -> Self:
        """The cloud of a body that is already shared out. For use within the package."""
        cloud = cls.__new__(cls)
        Cloud.__init__(cloud, geometry, source_mesh)
        return cloud

    @classmethod
    def from_parts(
        cls, points: ArrayLike, volumes: ArrayLike, *, period: arrays.Period = None, comm: Comm = MPI.COMM_WORLD
    ) -> Self:
        """A cloud of which each rank gives its own points and volumes. Points are numbered rank after rank."""
        return cls.of(Geometry(comm, arrays.partial_body(comm, points, volumes, period)))

    @classmethod
    def from_mesh(cls, mesh: firedrake.MeshGeometry) -> Self:
        """The vertices of a Firedrake mesh where they are now, with its volumes, boundary, and cell and facet ids."""
        body = body_of_mesh(mesh)
        return cls.of(Geometry(mesh.comm, body), mesh)

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        comm: Comm = MPI.COMM_WORLD,
        inside: Inside = None,
        length_scale: float | None = None,
        **options: Any,
    ) -> Self:
        """A cloud from a mesh file or a table of particles, which the first rank reads.

        The options are ``node_sets``, ``columns``, ``encoding``, ``decimal``, ``format``, ``merge`` and
        ``periodic``. `inside` and `length_scale` are for a file with neither cells nor volumes. Every rank is warned
        of what the file says about the model and the cloud does not hold.
        """
        with stage("NOMReadFile", f"Reading {path}"):
            body = arrays.from_first_rank(comm, lambda: completed(read_body(path, **options), inside, length_scale))
        for note in body.notes:
            warnings.warn(f"{path}: {note}", stacklevel=2)
        return cls.of(Geometry(comm, body))

    @cached_property
    def point_data(self) -> dict[str, Function]:
        """The values that came with the points in a file, as functions on the default spaces."""
        functions = {}
        for name, values in self.geometry.data.items():
            functions[name] = Function(FunctionSpace(self).with_shape(values.shape[1:]), name)
            functions[name].values = values
        return functions

    def mark_region(self, name: str, condition: Selection) -> int:
        """Label the points that meet a condition, for ``dx`` and `DirichletBC`, and return the label's id.

        The condition is a UFL one, such as ``x < 0.5``, or a function from ``(n, d)`` coordinates to n booleans.
        """
        return marking.mark_region(self.geometry, name, self._meets(condition))

    def mark_boundary(self, name: str, condition: Selection) -> int:
        """Label the boundary points that meet a condition, and the facets all of whose points do."""
        return marking.mark_boundary(self.geometry, name, self._meets(condition))

    def _meets(self, condition: Selection) -> Array:
        if isinstance(condition, Expr):
            return holds(self, condition)
        with together(self.comm):
            mask = np.asarray(condition(self.points))
            if mask.shape != (len(self.points),) or mask.dtype != bool:
                raise ValueError(
                    f"A condition takes (n, d) coordinates and returns n booleans, as in lambda x: x[:, 0] < 1; "
                    f"this one returned {mask.dtype} of shape {mask.shape}."
                )
        return mask
