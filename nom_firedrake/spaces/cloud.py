"""A cloud as a UFL domain: all that spaces and forms know of it."""

from collections.abc import Hashable
from weakref import WeakValueDictionary

import firedrake
import ufl
from finat.ufl import VectorElement
from numpy.typing import ArrayLike

from nom_firedrake.cracks.checks import check_new_crack
from nom_firedrake.cracks.ligaments import cut_body
from nom_firedrake.geometry.cracks import checked_crack
from nom_firedrake.geometry.geometry import Geometry
from nom_firedrake.operators.operators import Operators
from nom_firedrake.runtime.errors import NotFiredrakes
from nom_firedrake.runtime.parallel import Array

_CELLS = {1: ufl.interval, 2: ufl.triangle, 3: ufl.tetrahedron}


class Cloud(ufl.Mesh, NotFiredrakes):
    """The base of `PointCloud`.

    Attributes:
        operators: those of the spaces that are alive, by their keywords.
        operators_made: how many there have been.
        source_mesh: the Firedrake mesh whose vertices these are, or None.
        made_mesh: one made for `to_firedrake`, or None.
    """

    def __init__(self, geometry: Geometry, source_mesh: firedrake.MeshGeometry | None = None) -> None:
        self.comm, self._geometry, self.source_mesh = geometry.comm, geometry, source_mesh
        self.made_mesh: firedrake.MeshGeometry | None = None
        self.operators: WeakValueDictionary[Hashable, Operators] = WeakValueDictionary()
        self.operators_made, self._uncut = 0, False
        super().__init__(VectorElement("Lagrange", _CELLS[geometry.dim], 1, dim=geometry.dim))

    @property
    def geometry(self) -> Geometry:
        """The body, with its cells cut along its cracks. Collective on its first use after a crack was added."""
        if self._uncut:
            self._geometry, self._uncut = cut_body(self._geometry), False
        return self._geometry

    def add_crack(self, vertices: ArrayLike) -> int:
        """Cut the body at a position in 1D, along a chain of segments in 2D, or along a flat polygon in 3D.

        Returns the crack's id, for ``dS``: 1 for the first crack, and so on. Its '+' side lies to the left of the
        chain, or where the polygon's vertices are seen to run anticlockwise, or in 1D at greater x.
        """
        if self.operators_made:
            raise ValueError("This cloud already has spaces, whose bonds would cross the crack. Add cracks first.")
        geometry = self._geometry
        crack = checked_crack(vertices, geometry.dim)
        check_new_crack(geometry, crack)
        self._take_cracks([crack])
        return len(geometry.cracks)

    def _take_cracks(self, cracks: list[Array]) -> None:
        self._geometry.cracks.extend(cracks)
        self._uncut = bool(cracks) and self._geometry.cells is not None

    @property
    def points(self) -> Array:
        """``(n, d)`` coordinates of the points that this rank owns. Read only."""
        return read_only(self.geometry.points)

    @property
    def volumes(self) -> Array:
        """``(n,)`` volumes of the points that this rank owns. Read only."""
        return read_only(self.geometry.volumes)

    @property
    def numbers(self) -> Array:
        """Each owned point's row, from 0, in the array or file that it came from, or its P1 node in the mesh."""
        return read_only(self.geometry.numbers)

    @property
    def labels(self) -> dict[str, int]:
        """The id of each named label, for ``dx(...)`` and ``ds(...)``."""
        return _Names({name: number for name, (_, number) in self._geometry.labels.names.items()})

    @property
    def coordinates(self) -> ufl.SpatialCoordinate:
        """The coordinates as a UFL expression. A cloud cannot be moved."""
        return ufl.SpatialCoordinate(self)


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
