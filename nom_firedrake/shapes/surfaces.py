"""The triangles in an STL, OBJ or PLY file."""

import io
import re

import numpy as np

from nom_firedrake.readers.text import decode
from nom_firedrake.runtime.parallel import Array
from nom_firedrake.shapes.extras import library


def read_surface(content: bytes, kind: str) -> tuple[Array, Array]:
    """The vertices and the triangles, of all the objects in the file."""
    trimesh = library("trimesh")
    binary = kind == "stl" and len(content) >= 84 + 50 * (count := int.from_bytes(content[80:84], "little")) > 84
    if binary:
        content = content[: 84 + 50 * count]
    elif kind != "ply":
        if kind == "stl" and not re.search(rb"(?i)facet", content[:4096].replace(b"\0", b"")):
            raise ValueError("it is not a whole STL file, or has no facet and encloses nothing. Export it again.")
        text = re.sub(r"[ \t]+", " ", re.sub(r"\r\n?", "\n", decode(content, None)))
        if kind == "obj":  # materials, normals and textures would only part the surface
            lines = re.findall(r"(?m)^ ?([vf] [^#\n]*)", text.replace("\\\n", " "))
            text = re.sub(r"/\S*", "", "\n".join(_absolute(lines))) + "\n"
        content = text.encode("ascii", "replace")
    try:
        mesh = trimesh.load_mesh(io.BytesIO(content), file_type=kind, process=False)
        vertices, triangles = np.array(mesh.vertices, float), np.array(mesh.faces, np.int64).reshape(-1, 3)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"it cannot be read as {kind.upper()} ({error!r}). It may be damaged: export it again."
        ) from error
    if not len(triangles):
        raise ValueError("it has no facet, so it encloses nothing. Read a file of points with PointCloud.read.")
    if vertices.shape[1:] != (3,) or triangles.min() < 0 or triangles.max() >= len(vertices):
        raise ValueError("a facet has a vertex that does not exist. Export it again.")
    if not np.isfinite(vertices[triangles]).all():
        raise ValueError("a vertex has a NaN or infinite coordinate. Export it again.")
    return vertices, triangles


def _absolute(lines: list[str]) -> list[str]:
    """The lines of an OBJ file, without the negative numbers that count back from the latest vertex."""
    count = 0
    for k, line in enumerate(lines):
        count += line[0] == "v"
        if line[0] == "f" and " -" in line:
            numbers = [int(word.split("/")[0]) for word in line.split()[1:]]
            lines[k] = "f " + " ".join(str(n if n > 0 else count + 1 + n) for n in numbers)
    return lines
