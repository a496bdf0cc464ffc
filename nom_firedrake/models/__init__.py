"""Peridynamic materials as UFL forms. They use the public names alone, so each is an example to write others from."""

from nom_firedrake.models.classical import correspondence
from nom_firedrake.models.kinematics import stretch
from nom_firedrake.models.solids import bond_based, linear_solid
from nom_firedrake.models.toughness import critical_stretch

__all__ = ["bond_based", "correspondence", "critical_stretch", "linear_solid", "stretch"]
