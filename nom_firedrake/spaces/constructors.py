"""The functions that make spaces, and check their keywords."""

import hashlib
from numbers import Integral
from typing import TypeAlias, get_args

import numpy as np
from firedrake import Constant
from numpy.typing import ArrayLike

from nom_firedrake.operators.operators import Operators, Scheme
from nom_firedrake.operators.support import UserWeight
from nom_firedrake.runtime.parallel import Array, anywhere, together
from nom_firedrake.spaces.cloud import Cloud
from nom_firedrake.spaces.field import Field
from nom_firedrake.spaces.space import Space

Weight = UserWeight | None
Radius: TypeAlias = ArrayLike | Constant | Field | None


def FunctionSpace(
    cloud: Cloud,
    order: int = 1,
    radius: Radius = None,
    neighbours: int | None = None,
    weight: Weight = None,
    scheme: Scheme | None = None,
) -> Space:
    """A scalar value at each point, with nonlocal derivatives.

    Args:
        order: the degree of the Taylor polynomial that is fitted, and so the highest derivative.
        radius: the support radius: a number, or one for each of ``cloud.points``.
        neighbours: the number of points in each support. With neither this nor a radius, supports are chosen.
        weight: a function of an array of distances; ``1 / r**2`` by default, and ``1 / r**4`` under collocation.
        scheme: ``"consistent"``, ``"classic"`` or ``"collocation"``. By default the first, or the second on a cloud
            that has only points and volumes.
    """
    if not isinstance(cloud, Cloud):
        raise ValueError(f"A space needs a PointCloud, not a {type(cloud).__name__}. Use PointCloud.from_mesh(mesh).")
    geometry = cloud.geometry
    scheme = scheme or ("classic" if geometry.cells is None else "consistent")
    if scheme not in get_args(Scheme):
        raise ValueError(f"Unknown scheme {scheme!r}. The known ones are: {', '.join(map(repr, get_args(Scheme)))}.")
    if scheme == "consistent":
        geometry.require_boundary('scheme="consistent"')
    if not isinstance(order, Integral) or order < 1:
        raise ValueError(f"order must be a whole number from 1 up, not {order!r}. A cloud has no element families.")
    if neighbours is not None and (not isinstance(neighbours, Integral) or neighbours < 1):
        raise ValueError(f"neighbours must be a whole number from 1 up, not {neighbours!r}.")
    if radius is not None and neighbours is not None:
        raise ValueError("Give a radius or a number of neighbours, not both.")
    if weight is not None and not callable(weight):
        raise ValueError("weight must be a function of distance, such as lambda r: 1 / r**2.")
    radii = None if radius is None else _radii(cloud, radius)

    # Spaces with the same keywords share their operators. Ranks collect garbage at different times, so they confer.
    digest = None if radii is None else tuple(cloud.comm.allgather(hashlib.sha1(radii.tobytes()).digest()))
    key = (order, digest, neighbours, id(weight), scheme)
    operators = cloud.operators.get(key)
    stale = anywhere(cloud.comm, operators is None)
    if not stale and operators is not None and weight is not None:  # it may read a parameter that has since changed
        support = operators.support
        stale = anywhere(cloud.comm, not np.array_equal(support.evaluate_weight(), support.entry_weights()))
    if stale:
        default = 4 if scheme == "collocation" else 2
        operators = Operators(geometry, int(order), radii, neighbours and int(neighbours), weight or default, scheme)
        operators.serial = cloud.operators_made = cloud.operators_made + 1
        cloud.operators[key] = operators
    assert operators is not None
    return Space(cloud, operators)


def VectorFunctionSpace(
    cloud: Cloud,
    order: int = 1,
    radius: Radius = None,
    neighbours: int | None = None,
    weight: Weight = None,
    scheme: Scheme | None = None,
    dim: int | None = None,
) -> Space:
    """A vector at each point, of the cloud's dimension unless `dim` is given. See `FunctionSpace`."""
    scalars = FunctionSpace(cloud, order, radius, neighbours, weight, scheme)
    return _shaped(scalars, (cloud.geometric_dimension if dim is None else dim,))


def TensorFunctionSpace(
    cloud: Cloud,
    order: int = 1,
    radius: Radius = None,
    neighbours: int | None = None,
    weight: Weight = None,
    scheme: Scheme | None = None,
    shape: tuple[int, ...] | None = None,
) -> Space:
    """A tensor at each point, d by d unless `shape` is given. See `FunctionSpace`."""
    scalars = FunctionSpace(cloud, order, radius, neighbours, weight, scheme)
    return _shaped(scalars, (cloud.geometric_dimension,) * 2 if shape is None else tuple(shape))


def _shaped(scalars: Space, shape: tuple[int, ...]) -> Space:
    if not all(isinstance(extent, int | np.integer) and extent > 0 for extent in shape):
        raise ValueError(f"A space's extents must be whole numbers from 1 up, not {shape}.")
    return scalars.with_shape(tuple(map(int, shape)))


def _radii(cloud: Cloud, radius: Radius) -> Array:
    with together(cloud.comm):
        if isinstance(radius, Constant):
            radius = float(radius)
        radii = np.asarray(radius.values if isinstance(radius, Field) else radius)
        if radii.shape not in ((), cloud.volumes.shape):
            raise ValueError(
                f"radius must be a number or one for each of this rank's {len(cloud.points)} points, not of shape "
                f"{radii.shape}. For an array in the order of the input, give radius[cloud.numbers]."
            )
        return np.broadcast_to(radii, cloud.volumes.shape).astype(float)
