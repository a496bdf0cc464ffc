"""Time series for ParaView."""

import re
from pathlib import Path
from typing import Literal, SupportsFloat
from xml.etree import ElementTree

from nom_firedrake.frontend.cloud import PointCloud
from nom_firedrake.frontend.function import Function
from nom_firedrake.frontend.items import cloud_and_functions
from nom_firedrake.runtime.collective import collective
from nom_firedrake.runtime.files import PathLike, write_on_first_rank
from nom_firedrake.runtime.parallel import together
from nom_firedrake.writers.steps import check_mode, checked_time, comes_before
from nom_firedrake.writers.vtu import document, save_xml
from nom_firedrake.writers.write import write

Step = tuple[float, str]


class VTKFile:
    """A ``.pvd`` index of steps, which lie in a folder of the same name. It is valid after every write.

    Args:
        path: the index file.
        mode: ``"w"`` starts a new series. ``"a"`` goes on with the one in the file, if there is one, and drops its
            steps from the time of the first write on, since a restarted run repeats them.
        project_output, comm, target_degree, target_continuity, adaptive: Firedrake's, which change nothing on a cloud.

    >>> u = nom.Function(nom.FunctionSpace(nom.PointCloud.from_mesh(UnitSquareMesh(2, 2))), name="u")
    >>> series = nom.VTKFile("heat.pvd")
    >>> for t in (0, 0.5):
    ...     series.write(u.assign(2 * t), time=t)
    >>> float(nom.PointCloud.read("heat/heat_1.vtu").point_data["u"].values[0])
    1.0
    """

    def __init__(
        self,
        path: PathLike,
        mode: Literal["w", "a"] = "w",
        *,
        project_output: bool = False,
        comm: object = None,
        target_degree: int | None = None,
        target_continuity: object = None,
        adaptive: bool = False,
    ) -> None:
        self.path, self._mode = Path(path).absolute(), check_mode(mode)
        if self.path.suffix.lower() != ".pvd":
            raise ValueError(f"{path}: a series needs the suffix .pvd. For a single file use nom.write.")
        self._steps: list[Step] | None = None
        self._count = 0

    @collective()
    def write(self, *items: Function | PointCloud, time: SupportsFloat | None = None) -> None:
        """Add a step, of what `nom.write` takes. Without a time, steps count up from 0. Collective.

        Args:
            items: functions on one cloud, or a cloud alone.
            time: the step's time.

        >>> cloud = nom.PointCloud.from_mesh(UnitSquareMesh(4, 4))
        >>> V = nom.FunctionSpace(cloud)
        >>> u = nom.Function(V, name="u").interpolate(SpatialCoordinate(cloud)[0])
        >>> nom.VTKFile("run.pvd").write(u, time=0.5)
        >>> round(nom.assemble(nom.PointCloud.read("run/run_0.vtu").point_data["u"] * dx), 8)
        0.5
        """
        comm = cloud_and_functions(items, "VTKFile.write")[0].comm
        with together(comm):
            time = checked_time(time)
            steps = self._earlier_steps() if self._steps is None and comm.rank == 0 else self._steps
        steps, time, self._count = comm.bcast((steps, time, self._count))
        assert steps is not None
        if time is None:
            time = steps[-1][0] + 1 if steps else 0.0
        elif self._steps is None:
            steps = [step for step in steps if comes_before(step[0], time)]
        file = f"{self.path.stem}/{self.path.stem}_{self._count}.{'vtu' if comm.size == 1 else 'pvtu'}"
        write(self.path.parent / file, *items)

        steps = [*steps, (time, file)]
        root, collection = document("Collection")
        for moment, name in steps:
            ElementTree.SubElement(collection, "DataSet", timestep=repr(moment), file=name)
        write_on_first_rank(comm, self.path, lambda draft: save_xml(draft, root))
        self._steps, self._count = steps, self._count + 1

    def _earlier_steps(self) -> list[Step]:
        """The steps to go on from. Moves the count past their files."""
        if self._mode == "w" or not self.path.exists():
            return []
        try:
            root = ElementTree.parse(self.path).getroot()
            if root.get("type") != "Collection":
                raise ValueError("it is not a collection")
            steps = [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in root.iter("DataSet")]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(f"{self.path} is not a whole series ({error}). Start a new one with mode='w'.") from None
        counts = (re.search(r"_(\d+)\.p?vtu$", file) for _, file in steps)
        self._count = max((int(count[1]) + 1 for count in counts if count), default=0)
        return steps
