"""STEP files, through Gmsh. It runs in a child process, which leaves the user's own Gmsh session alone."""

import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nom_firedrake.readers.isolation import isolated
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.shapes.extras import library
from nom_firedrake.shapes.search import Search
from nom_firedrake.shapes.vectors import norm

_Result = TypeVar("_Result")
_UNITS = {"": "M", "MILLI": "MM", "CENTI": "CM", "MICRO": "UM", "KILO": "KM", "INCH": "INCH", "FOOT": "FT"}


def tessellate(content: bytes) -> tuple[Array, Array, Array, Array, Array]:
    """Fine triangles on the faces of the solids: vertices, triangles, their faces; and segments with their curves."""

    def work(gmsh: Any) -> tuple[Array, Array, Array, Array, Array]:
        model, mesh = gmsh.model, gmsh.model.mesh
        if not model.getEntities(2):
            raise ValueError("it has no face, so it encloses nothing. Export a solid.")
        size = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
        for name, value in (
            ("AngularDeflection", 0.2),
            ("LinearDeflection", 1e-4 * size),
            ("LinearDeflectionRelative", 0),
        ):
            gmsh.option.setNumber(f"Mesh.Stl{name}", value)
        mesh.importStl()  # OpenCASCADE's own facets: Gmsh's mesher can take minutes over the tip of a cone
        tags, x, _ = mesh.getNodes()
        vertices = np.zeros((int(tags.max()) + 1, 3))
        vertices[tags] = x.reshape(-1, 3)

        def elements(dim: int) -> tuple[Array, Array]:
            tags = [tag for _, tag in model.getEntities(dim)]
            blocks = [mesh.getElementsByType(dim, tag)[1].astype(int).reshape(-1, dim + 1) for tag in tags]
            return np.concatenate(blocks), np.repeat(tags, [len(block) for block in blocks])

        (segments, curves), (triangles, faces) = elements(1), elements(2)
        long = np.diff(vertices[segments], axis=1).any(axis=(1, 2))
        return vertices, triangles, faces, vertices[segments[long]], curves[long]

    return _with_model(content, work)


def onto_faces(content: bytes, x: Array, faces: Array, segments: Array, curves: Array) -> Array:
    """Places on the triangles of the given faces, moved onto the exact faces, or the exact curves between them."""
    on_curve = np.zeros(len(x), int)
    if len(segments) and len(x):
        places, nearest = Search(segments).closest(x)
        on_curve = curves[nearest] * (norm(places - x) < 1e-4 * norm(segments[nearest, 1] - segments[nearest, 0]))

    def work(gmsh: Any) -> Array:
        for dim, tags in ((1, on_curve), (2, faces * (on_curve == 0))):
            for tag in np.unique(tags[tags > 0]).tolist():
                if gmsh.model.getType(dim, tag) not in ("Plane", "Line"):
                    found = np.reshape(gmsh.model.getClosestPoint(dim, tag, x[tags == tag].ravel())[0], (-1, 3))
                    x[tags == tag] = found
        return x

    return _with_model(content, work)


def _with_model(content: bytes, work: Callable[[Any], _Result]) -> _Result:
    """What a function of Gmsh gives once that has read the file, in the file's own unit of length."""
    gmsh, _ = library("gmsh", "step"), library("igl", "step")
    text = content.decode("latin-1")
    unit = re.search(r"CONVERSION_BASED_UNIT\s*\(\s*'(INCH|FOOT)", text, re.I)
    unit = unit or re.search(r"SI_UNIT\s*\(\s*(?:\.(\w+)\.|\$)\s*,\s*\.METRE\.", text)

    def run() -> _Result:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        try:
            if not gmsh.isInitialized():
                gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.clear()
            gmsh.option.restoreDefaults()
            gmsh.option.setNumber("General.AbortOnError", 2)
            gmsh.option.setString("Geometry.OCCTargetUnit", _UNITS.get((unit[1] or "").upper(), "MM") if unit else "MM")
            gmsh.model.occ.importShapes(str(path))
            gmsh.model.occ.synchronize()
            return work(gmsh)
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises no subclass
                raise
            reason = str(error).replace(f"file '{path}'", "it")
            raise ValueError(f"Gmsh cannot read it as STEP ({reason}). Export it again, as STEP or STL.") from None

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "shape.step")).write_bytes(content)
        return isolated(run, 3600, "Gmsh")
