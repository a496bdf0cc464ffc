"""Time series in one Exodus II file."""

from pathlib import Path
from typing import Literal, SupportsFloat

import numpy as np
from mpi4py import MPI

from nom_firedrake.frontend.cloud import PointCloud
from nom_firedrake.frontend.function import Function
from nom_firedrake.frontend.items import cloud_and_functions
from nom_firedrake.runtime.collective import collective
from nom_firedrake.runtime.files import PathLike, write_on_first_rank
from nom_firedrake.runtime.parallel import Array, together
from nom_firedrake.runtime.progress import stage
from nom_firedrake.runtime.taping import untaped
from nom_firedrake.writers.exodus import EXODUS_SUFFIXES, encoded, nodal_variables, opened, put_step, write_exodus
from nom_firedrake.writers.exodus_model import in_file_order
from nom_firedrake.writers.steps import check_mode, checked_time, comes_before


class ExodusFile:
    """One Exodus II file with a cloud's blocks and sets, and the same fields at every step.

    Args:
        path: the file, with the suffix ``.e`` or ``.exo``.
        mode: ``"w"`` starts a new series. ``"a"`` goes on with the one in the file, if there is one, and drops its
            steps from the time of the first write on, since a restarted run repeats them.

    >>> cloud = nom.PointCloud.from_mesh(UnitSquareMesh(4, 4))
    >>> V = nom.FunctionSpace(cloud)
    >>> u = nom.Function(V, name="u").interpolate(SpatialCoordinate(cloud)[0])
    >>> nom.ExodusFile("run.exo").write(u, time=0)
    >>> round(float(nom.PointCloud.read("run.exo").volumes.sum()), 8)
    1.0
    """

    def __init__(self, path: PathLike, mode: Literal["w", "a"] = "w") -> None:
        self.path, self._mode, self._started = Path(path).absolute(), check_mode(mode), False
        if self.path.suffix.lower() not in EXODUS_SUFFIXES:
            raise ValueError(f"{path}: an Exodus file needs one of the suffixes {' '.join(EXODUS_SUFFIXES)}.")

    @collective()
    @untaped
    def write(self, *items: Function | PointCloud, time: SupportsFloat | None = None) -> None:
        """Add a step, of what `nom.write` takes. Without a time, steps count up from 0. Collective.

        Args:
            items: functions on one cloud, the same ones at every step; or a cloud alone.
            time: the step's time.

        >>> cloud = nom.PointCloud.from_mesh(UnitSquareMesh(4, 4))
        >>> V = nom.FunctionSpace(cloud)
        >>> u = nom.Function(V, name="u").interpolate(SpatialCoordinate(cloud)[0])
        >>> series = nom.ExodusFile("run.exo")
        >>> for t in (0, 0.5):
        ...     series.write(u, time=t)
        >>> len(nom.PointCloud.read("run.exo").points)
        25
        """
        cloud, functions = cloud_and_functions(items, "ExodusFile.write")
        comm, geometry = cloud.comm, cloud.geometry
        fields = [field for function in functions for field in function.subfunctions]
        names, values = [field.name() for field in fields], [cloud.volumes, *(field.values for field in fields)]
        with together(comm):
            moment = checked_time(time)
        names, moment, goes_on = comm.bcast(
            (names, moment, self._started or (self._mode == "a" and self.path.exists()))
        )
        with stage("NOMWriteFile", f"Writing {self.path}"):
            if not goes_on:
                write_exodus(self.path, geometry, names, values, moment or 0.0)
            else:
                (points,), variables = (
                    in_file_order(geometry, [geometry.points]),
                    nodal_variables(geometry, names, values),
                )
                with together(comm):
                    if comm.rank == 0:
                        self._append(points, variables, moment)
        self._started = True

    def _append(self, points: Array, variables: dict[str, Array], time: float | None) -> None:
        times = self._times(points, list(variables))
        if time is None:
            time = times[-1] + 1 if times else 0.0
        elif self._started and times and time <= times[-1]:
            raise ValueError(f"The times in an Exodus file must increase, and {time} follows {times[-1]}.")
        step = len(times) if self._started else sum(comes_before(earlier, time) for earlier in times)
        if step < len(times):
            write_on_first_rank(MPI.COMM_SELF, self.path, lambda draft: self._copy(draft, step))
        with opened(self.path, "a") as file:
            put_step(file, step, time, variables)

    def _times(self, points: Array, names: list[str]) -> list[float]:
        """The times in the file, which must have these points and variables."""
        try:
            with opened(self.path, "r") as file:
                stored = np.column_stack([file[f"coord{x}"][:] for x in "xyz"[: points.shape[1]]])
                if stored.shape != points.shape or np.abs(stored - points).max() > 1e-10 * np.ptp(points):
                    raise ValueError("it has other points")
                if not np.array_equal(file["name_nod_var"][:], encoded(names)):
                    raise ValueError("it has other fields")
                return file["time_whole"][:].tolist()
        except (IndexError, OSError, ValueError) as error:
            raise ValueError(
                f"{self.path} cannot take this step ({error}). Write the same fields on the same cloud at every step, "
                "or start a new file with mode='w'."
            ) from None

    def _copy(self, draft: Path, steps: int) -> None:
        """Copy the file with its first steps only, since netCDF cannot shorten one."""
        with opened(self.path, "r") as old, opened(draft, "w") as new:
            new.set_fill_off()
            new.setncatts({key: old.getncattr(key) for key in old.ncattrs()})
            for name, axis in old.dimensions.items():
                new.createDimension(name, None if axis.isunlimited() else len(axis))
            for name, variable in old.variables.items():
                copy = new.createVariable(name, variable.dtype, variable.dimensions)
                copy.setncatts({key: variable.getncattr(key) for key in variable.ncattrs()})
            for name, variable in old.variables.items():
                for index in range(steps) if "time_step" in variable.dimensions else [slice(None)]:
                    new[name][index] = variable[index]
