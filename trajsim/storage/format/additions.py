"""What users have added to a result file, and carrying it over to the file that takes its place.

It is copied from the old file into the image of the new one, just before that replaces it in one step. So a
kill finds it in one or the other, and what is added while the run is going on is not missed.
"""

import json
import posixpath
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from trajsim.errors import InputError, warn
from trajsim.sampling.resources import free_memory
from trajsim.storage.atomic import WriteError
from trajsim.storage.format import damage, hdf5
from trajsim.storage.format.schema import FORMAT_1_NAMES
from trajsim.storage.format.stored_records import MEANINGS

_SUFFIX = "_user"  # for a name that trajsim needs itself
# Attributes by which HDF5 and netCDF tie datasets to dimensions. They hold in one file only.
_TIES = {"DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
_OF_ANY_DATASET = ("long_name", "_FillValue")  # trajsim gives each the first, and xarray's copy the second


def names_in(path: Path) -> list[str]:
    """The additions to a result file, as "/group/dataset" or "/group@attribute"."""

    def read(file: Any) -> list[str]:
        _, links, attributes = _survey(file)
        return links + [f"{place}@{key}" for place, key in attributes]

    return hdf5.read_file(path, read, verified=False) or []


def carry_over(path: Path, new: Any) -> None:
    """Copy the additions to the result file `path` into the open file `new`."""
    try:
        if hdf5.is_being_written(path):
            raise InputError("a program has it open for writing, or was killed so; h5clear -s mends that")
        hdf5.read_file(path, lambda old: _Copier(old, new).copy_all(), verified=False)
    except InputError as error:
        raise WriteError(
            f"cannot carry over what was added to {path} ({error.__cause__ or error}), so it is unchanged. "
            "Close it in other programs, or move it away, and repeat the command; a run resumes"
        ) from error


def _survey(file: Any) -> tuple[dict[str, Any], list[str], list[tuple[str, str]]]:
    """The groups and datasets that trajsim wrote; and the links and attributes that others added to those."""
    listed = FORMAT_1_NAMES
    if hdf5.attribute(file, "format_version") > 1:
        listed = {*json.loads(hdf5.attribute(file, damage.ATTRIBUTE)), f"/@{damage.ATTRIBUTE}"}
    places = {name.partition("@")[0] for name in listed} | {f"/trajectories/{name}" for name in MEANINGS}
    groups = {name for name in set(map(posixpath.dirname, places)) if name in file}
    ours = {name: file[name] for name in places | groups if name in file}
    members = [posixpath.join(name, child) for name in sorted(groups) for child in ours[name]]
    written = set(ours.values())
    ours |= {name: file[name] for name in members if name not in ours and _is_dimension(file, name, written)}
    links, attributes = [name for name in members if name not in ours], list[tuple[str, str]]()
    for name, node in sorted(ours.items()):
        if posixpath.dirname(name) != damage.OCTAVE_VIEW:  # those are the datasets of /summary once more
            keys = [key for key in _attributes(node) if name in groups or key not in _OF_ANY_DATASET]
            attributes += [(name, key) for key in keys if f"{name}@{key}" not in listed]
    return ours, links, [pair for pair in attributes if pair != ("/", "_NCProperties")]


def _is_dimension(file: Any, name: str, datasets: set[Any]) -> bool:
    """Whether it is a dimension of one of these datasets, and has no coordinate."""
    with suppress(KeyError, ValueError, OSError):  # as it lists no datasets, or one that has been deleted
        users = (file[reference] for reference, _ in file[name].attrs["REFERENCE_LIST"])
        is_bare = hdf5.attribute(file[name], "NAME").startswith(hdf5.BARE_DIMENSION)
        return is_bare and not datasets.isdisjoint(users)
    return False


def _attributes(node: Any) -> list[str]:
    keys = [key for key in node.attrs if key not in _TIES]
    is_scale = "CLASS" in keys and damage.is_scale(node)
    return [key for key in keys if not (is_scale and key in ("CLASS", "NAME"))]


def _free_name(name: str, taken: Any) -> str:
    free = name
    while free in taken:
        free += _SUFFIX
    if free != name:
        warn(f"trajsim needs the name {name!r}, so what you added is now {free!r}")
    return free


class _Copier:
    """HDF5 copies a dataset's bytes as they are. All that refers to other objects has to be made anew."""

    def __init__(self, old: Any, new: Any) -> None:
        self._old, self._new = old, new
        ours, self._links, self._added_attributes = _survey(old)
        # Each object of the old file that has its like in the new one, and those among them that are copies.
        self._twins = {node: new[name] for name, node in ours.items() if name in new}
        self._copied: list[Any] = []

    def copy_all(self) -> None:
        """Copy the objects first, and then what may refer to them."""
        for name in self._links:
            self._copy_link(name, _free_name(name, self._new))
        for place, key in self._added_attributes:
            self._twin(node := self._old[place])
            if node not in self._copied:
                self._copy_attribute(node, key)
        for node in self._copied:  # which grows if one of them refers to a dataset that the new file lacks
            self._complete(node)

    def _copy_link(self, name: str, target: str) -> None:
        import h5py

        parent = posixpath.dirname(target)
        if parent not in self._new:
            self._new.create_group(parent, track_order=True)
        if not isinstance(link := self._old.get(name, getlink=True), h5py.HardLink):
            self._new[target] = link
        elif (node := self._old[name]) in self._twins:
            self._new[target] = self._twins[node]
        else:
            if isinstance(node, h5py.Group):
                self._new.create_group(target, track_order=True)
            elif isinstance(node, h5py.Dataset) and node.id.get_storage_size() > free_memory():
                raise InputError(f"{name} does not fit in memory")
            elif isinstance(node, h5py.Dataset) and node.dtype.hasobject:
                # HDF5 would leave references, and the fill value of texts, pointing into the old file.
                traits = node.id.get_type().copy(), node.id.get_space(), node.id.get_create_plist()
                h5py.h5d.create(self._new.id, target.encode(), *traits)
            else:
                self._old.copy(node, self._new, target, without_attrs=True)
            self._twins[node] = self._new[target]
            self._copied.append(node)
            if damage.is_scale(node):
                self._new[target].make_scale(h5py.h5ds.get_scale_name(node.id))
            for child in node if isinstance(node, h5py.Group) else ():
                self._copy_link(f"{name}/{child}", f"{target}/{child}")

    def _twin(self, node: Any) -> Any:
        """Its like in the new file. A dataset of trajsim's that the new file lacks is kept for this."""
        if node not in self._twins:
            self._copy_link(node.name, _free_name(node.name + _SUFFIX, self._new))
        return self._twins[node]

    def _copy_attribute(self, node: Any, key: str) -> None:
        attributes, kind = self._twins[node].attrs, node.attrs.get_id(key).dtype
        attributes.create(_free_name(key, attributes), self._redirected(node.attrs[key]), dtype=kind)

    def _complete(self, node: Any) -> None:
        """Give a copy its attributes, its dimensions, and values of variable length."""
        import h5py

        twin = self._twins[node]
        for key in _attributes(node):
            self._copy_attribute(node, key)
        for axis, old_scale in damage.scales_of(node):
            scale, length = self._twin(old_scale), node.shape[axis]
            if old_scale not in self._copied and len(scale) != length:  # as `event`, once a run is extended
                name = f"{scale.name}_{length}"
                scale = self._new[name] if name in self._new else hdf5.add_dimension(self._new, name, length)
            twin.dims[axis].attach_scale(scale)
        if isinstance(node, h5py.Dataset) and node.dtype.hasobject and node.size:
            twin.id.write(h5py.h5s.ALL, h5py.h5s.ALL, self._redirected(node[...]))

    def _redirected(self, value: Any) -> Any:
        """The value as it is to be stored, with any references in it pointing into the new file."""
        import h5py

        if isinstance(value, str):
            return value.encode(errors="surrogateescape")  # the stored bytes, in whatever encoding
        if isinstance(value, h5py.Reference) and value:
            twin = self._twin(self._old[value])
            region = h5py.h5r.get_region(value, self._old.id) if value.typecode else None
            return h5py.h5r.create(twin.id, b".", value.typecode, region)
        if hasattr(value, "dtype") and value.dtype.hasobject:
            for part in value.dtype.names or np.ndindex(value.shape):
                value[part] = self._redirected(value[part])
        return value
