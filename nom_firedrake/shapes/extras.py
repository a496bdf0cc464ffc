"""The optional libraries, and how to get one that is missing."""

import importlib
from types import ModuleType

_PACKAGES = {"shapes": "shapely trimesh libigl", "step": "gmsh libigl"}


def library(name: str, extra: str = "shapes") -> ModuleType:
    """The module, or an error with the command that installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This shape needs the optional package {name}. Install it with: pip install 'nom_firedrake[{extra}]', "
            f"or: pip install {_PACKAGES[extra]}"
        ) from error
    except OSError as error:
        raise ImportError(
            f"{name} lacks a system library ({error}). On Debian or Ubuntu run: "
            "apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from error
