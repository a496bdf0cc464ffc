"""Spaces of values at the points of a cloud."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from math import prod

import ufl
from finat.ufl import FiniteElement, MixedElement, TensorElement, VectorElement
from petsc4py import PETSc

from nom_firedrake.operators.named import operator_matrix
from nom_firedrake.operators.operators import Operators
from nom_firedrake.runtime.errors import NotFiredrakes
from nom_firedrake.runtime.limits import check_unknowns
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.spaces.cloud import Cloud, read_only


class _MixedOnOneDomain(MixedElement):
    """FInAT gives a mixed element a cell for each field, which would call for a sequence of domains."""

    @property
    def cell(self) -> ufl.Cell:
        return self.sub_elements[0].cell


class Space(ufl.FunctionSpace, NotFiredrakes):
    """A scalar, vector, tensor or mixed space. Its unknowns go point by point, then by component.

    Attributes:
        parent, index: for ``W.sub(i)``, W and i; otherwise None.
        width, offset: the number of components, and the place of the first in the outermost parent.
    """

    def __init__(self, cloud: Cloud, content: "Operators | tuple[Space, ...]", shape: tuple[int, ...] = ()) -> None:
        self._content = content
        if isinstance(content, tuple):
            element = _MixedOnOneDomain([field.ufl_element() for field in content])
            label = "*".join(field.label() for field in content)
        else:
            element, label = FiniteElement("Lagrange", cloud.ufl_cell(), content.order), f"nom{content.serial}"
            if shape:
                element = (
                    VectorElement(element, dim=shape[0]) if len(shape) == 1 else TensorElement(element, shape=shape)
                )
        # The label makes UFL tell apart spaces that differ only in their supports.
        super().__init__(cloud, element, label)
        self.comm = cloud.comm
        self.parent: Space | None = None
        self.index: int | None = None
        self.geometry, self.width, self.offset = cloud.geometry, int(self.value_size), 0
        check_unknowns(self.dim())

    def mesh(self) -> Cloud:
        """The cloud."""
        return self.ufl_domain()

    def ufl_function_space(self) -> "Space":
        """The space itself, which Firedrake's arguments ask for."""
        return self

    def dim(self) -> int:
        """The number of unknowns on all ranks."""
        return self.geometry.layout.total * self.width

    def sub(self, i: int) -> "Space":
        """Field i of a mixed space, or component i of a vector or tensor space."""
        if not 0 <= i < len(self.parts):
            raise IndexError(f"This space has {len(self.parts)} subspaces, so there is no number {i}.")
        return self.parts[i]

    @property
    def subspaces(self) -> tuple["Space", ...]:
        """The fields of a mixed space, or else the space alone."""
        return self.parts if self.is_mixed else (self,)

    def __mul__(self, other: "Space") -> "Space":
        return MixedFunctionSpace([self, other])

    def __len__(self) -> int:
        return len(self.subspaces)

    def __iter__(self) -> Iterator["Space"]:
        return iter(self.subspaces)

    def __getitem__(self, i: int) -> "Space":
        return self.subspaces[i]

    def operator(self, name: str | tuple[int, ...]) -> PETSc.Mat:
        """A new matrix of a nonlocal operator, whose rows go point by point and then by component.

        The name is ``"grad"``, ``"div"``, ``"curl"``, ``"hessian"`` or ``"laplacian"``, or how often to differentiate
        along each axis: ``(2, 1)`` is d3/dx2dy.
        """
        return operator_matrix(self.operators, name, self.value_shape)

    def support(self, number: int) -> Array:
        """The numbers, as in ``cloud.numbers``, of the points in the support of one. The same on every rank."""
        return self.operators.support_of(number, dual=False)

    def dual_support(self, number: int) -> Array:
        """The numbers of the points whose supports hold one. The same on every rank."""
        return self.operators.support_of(number, dual=True)

    def shape_tensors(self, order: int = 2) -> Array:
        """The sum over each owned point's support of ``w V`` times `order` outer factors of r: ``(n, d, ..., d)``."""
        self.operators.follow_breaks()
        return read_only(self.operators.support.shape_tensors(order))

    @property
    def is_mixed(self) -> bool:
        """Whether it is a product of spaces."""
        return isinstance(self._content, tuple)

    @property
    def operators(self) -> Operators:
        """The operators of a space that is not mixed."""
        if isinstance(self._content, tuple):
            raise ValueError("The fields of a mixed space have supports of their own. Choose one with W.sub(i).")
        return self._content

    @property
    def columns(self) -> slice:
        """Where this space's components lie among those of the space that it is a part of."""
        return slice(self.offset, self.offset + self.width)

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of unknowns on this rank and on all, as PETSc takes them."""
        return self.geometry.layout.owned * self.width, self.dim()

    def fields(self) -> list[tuple[Operators, int, int]]:
        """Each field's operators, and where its components start and stop among this space's."""
        return [(V.operators, V.offset - self.offset, V.offset - self.offset + V.width) for V in self.subspaces]

    def with_shape(self, shape: tuple[int, ...]) -> "Space":
        """A space with the same operators and values of another shape."""
        return Space(self.mesh(), self.operators, shape)

    @cached_property
    def parts(self) -> tuple["Space", ...]:
        """The fields of a mixed space, or the components of another."""
        if isinstance(self._content, tuple):
            children = [field.with_shape(field.value_shape) for field in self._content]
        else:
            children = [self.with_shape(()) for _ in range(prod(self.value_shape))]
        offset = self.offset
        for index, child in enumerate(children):
            child.parent, child.index, child.offset = self, index, offset
            offset += child.width
        return tuple(children)


def MixedFunctionSpace(spaces: Iterable[Space]) -> Space:
    """The product of spaces on one cloud, as ``V * Q`` gives."""
    fields = tuple(field for space in spaces for field in require_space(space, "A mixed space"))
    if any(field.mesh() is not fields[0].mesh() for field in fields):
        raise ValueError("This mixed space mixes different clouds. Make all its spaces on one cloud.")
    return Space(fields[0].mesh(), fields)


def require_space(V: object, purpose: str) -> Space:
    """V, if it is one of this package's spaces."""
    if not isinstance(V, Space):
        raise ValueError(f"{purpose} needs a space from nom.FunctionSpace or its kin, not a {type(V).__name__}.")
    return V
