"""The hourglass form and the bond measure, as ordinary UFL with a tag in the metadata."""

from collections.abc import Sequence

import ufl
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.classes import Expr

from nom_firedrake.geometry.labels import Label
from nom_firedrake.operators.operators import Operators
from nom_firedrake.runtime.errors import UnsupportedError
from nom_firedrake.spaces.space import Space, require_space

KEY = "nonlocal"


class Tag(str):
    """Metadata that UFL can compare and sign as text, and that keeps a space's operators alive."""

    operators: Operators | None = None


HOURGLASS = Tag("hourglass")


def hourglass(u: Expr, v: Expr, penalty: Expr | float, subdomain: Label | Sequence[Label] | None = None) -> ufl.Form:
    """The form ``sum_i V_i penalty_i / tr K_i sum_j w V_j e_ij(u) . e_ij(v)``.

    ``e_ij(u)`` is ``u_j - u_i`` less the Taylor prediction of the space's order, so ``hourglass(u, u, mu)`` is the
    paper's energy. The collocation scheme leaves the form out.

    Args:
        u, v: fields of one support, or their components, or sums of them with constant factors.
        penalty: any UFL scalar, of about the material's modulus.
        subdomain: the id or name of a region, or several.
    """
    u, v = ufl.as_ufl(u), ufl.as_ufl(v)
    spaces = [f.ufl_function_space() for e in (u, v) for f in (*extract_arguments(e), *extract_coefficients(e))]
    if not spaces:
        raise UnsupportedError("hourglass takes functions, test functions or trial functions on a cloud.")
    cloud = require_space(spaces[0], "hourglass").mesh()
    if subdomain is None:
        where: str | tuple[int, ...] = "everywhere"
    else:
        labels = [subdomain] if isinstance(subdomain, str) or not isinstance(subdomain, Sequence) else subdomain
        where = tuple(cloud.labels[label] if isinstance(label, str) else label for label in labels)
    # Under this measure a field restricted to the far end of a bond stands for its residual e_ij.
    return penalty * ufl.inner(u("-"), v("-")) * ufl.Measure("dx", cloud, where, {KEY: HOURGLASS})


def dB(V: Space) -> ufl.Measure:
    """The measure over bonds, ``sum_i V_i sum_j V_j`` with j in the support that V gives i.

    ``f('+')`` is f at i and ``f('-')`` is f at j. Each field's derivatives come from its own space, so V may be a
    wider one. ``dB(V)(id)`` keeps the bonds whose point i lies in a region.
    """
    operators = require_space(V, "dB").operators
    tag = Tag(f"bonds {operators.serial}")
    tag.operators = operators
    return _BondMeasure("dS", V.mesh(), metadata={KEY: tag})


class _BondMeasure(ufl.Measure):
    def __call__(self, *args: object, **kwargs: object) -> ufl.Measure:
        measure = super().__call__(*args, **kwargs)
        return measure.reconstruct(metadata={**measure.metadata(), **self.metadata()})
