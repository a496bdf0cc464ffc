"""The errors that more than one layer raises."""

from typing import TYPE_CHECKING


class UnsupportedError(ValueError, NotImplementedError):
    """Something valid in UFL or Firedrake that has no meaning on this cloud or space."""


class NotFiredrakes:
    """Explains the attribute that Firedrake misses when one of its own functions is given an object of this package."""

    if not TYPE_CHECKING:  # or mypy would accept every misspelt attribute

        def __getattr__(self, name: str) -> None:
            raise AttributeError(
                f"nom_firedrake's {type(self).__name__} has no attribute {name!r}. On a cloud, call nom.FunctionSpace, "
                "nom.Function, nom.DirichletBC, nom.assemble, nom.solve and so on, not Firedrake's own; "
                "for the rest of Firedrake, convert a function with u.to_firedrake()."
            )
