"""The variables of a netCDF file in any of its layouts, read only when they are asked for."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Protocol

import h5py
import numpy as np

from nom_firedrake.readers.budget import Budget
from nom_firedrake.readers.file_mesh import damaged
from nom_firedrake.runtime.parallel import Array


class _Variable(Protocol):
    shape: tuple[int, ...]

    def __getitem__(self, key: object) -> Array: ...


class Variables(Mapping[str, Array]):
    """A file's variables by name."""

    def __init__(self, variables: Mapping[str, _Variable], budget: Budget) -> None:
        self._variables, self._budget = variables, budget

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __len__(self) -> int:
        return len(self._variables)

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __getitem__(self, name: str) -> Array:
        self._budget.spend(prod(self._variables[name].shape), f"values in {name}", 32)
        return np.array(self._variables[name][...])

    def last_step(self, name: str) -> Array | None:
        """The values at the last time, if the variable has any."""
        if name not in self._variables or not (shape := self._variables[name].shape)[0]:
            return None
        self._budget.spend(prod(shape[1:]), f"values in {name}", 32)
        return np.array(self._variables[name][shape[0] - 1], dtype=float)

    def text(self, name: str, attribute: str) -> str:
        """An attribute of a variable."""
        variable = self._variables[name]
        value = variable.attrs[attribute] if isinstance(variable, h5py.Dataset) else getattr(variable, attribute)
        return (value.decode() if isinstance(value, bytes) else str(value)).rstrip("\0 ")


@contextmanager
def open_netcdf(path: Path, budget: Budget) -> Iterator[Variables]:
    """Open a file with the library that notices if it is truncated: netCDF's own reads zeros past the end."""
    with path.open("rb") as file:
        magic = file.read(4)
    if not magic.startswith(b"CDF") and not h5py.is_hdf5(path):
        raise ValueError("it is neither netCDF nor HDF5, as Exodus files are. Give its format=, or export it again.")
    try:
        if magic == b"CDF\5":
            from netCDF4 import Dataset  # slow to import

            with Dataset(path) as source:
                source.set_auto_mask(False)
                if sum(v.size * v.dtype.itemsize for v in source.variables.values()) > path.stat().st_size:
                    raise OSError("it is shorter than its arrays")
                yield Variables(source.variables, budget)
        elif magic.startswith(b"CDF"):
            yield Variables(_classic(path), budget)
        else:
            with h5py.File(path, "r") as hdf:
                yield Variables({key: item for key, item in hdf.items() if isinstance(item, h5py.Dataset)}, budget)
    except (OSError, RuntimeError, TypeError) as error:
        raise damaged(error) from error


def _classic(path: Path) -> dict[str, _Variable]:
    from scipy.io import netcdf_file  # slow to import

    try:
        # From memory, a wrong count cannot make SciPy ask for more bytes than the file has.
        with netcdf_file(io.BytesIO(path.read_bytes())) as source:
            return dict(source.variables)
    except (ValueError, SyntaxError) as error:
        raise damaged(error) from error
