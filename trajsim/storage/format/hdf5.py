"""HDF5 files with netCDF's named dimensions, handled so that the HDF5 library never meets a failure.

The library lays a file out in an `Image` in memory, and Python itself writes it. Dimensions are h5py's
dimension scales. h5netcdf would save a dozen lines, but it takes five times as long over a checkpoint, and
cannot lay a file out around data that are already on the disk.
"""

import io
import posixpath
import secrets
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from trajsim.errors import InputError
from trajsim.storage.format import damage

FORMAT_VERSION = 3
PAGE = 4096  # bytes. HDF5 begins all that is as large at a multiple of this, and fills the first page itself
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
# HDF5 writes the first of its formats that has checksums on its own structures, and a later one only for a
# user's dataset that needs it.
_HDF5_FORMATS = ("v110", "latest")

T = TypeVar("T")


class Image(io.RawIOBase):
    """A sparse file in memory, for the HDF5 library to write to.

    h5py cannot be given the real file: after a full disk it crashes the process, and a kill while it writes
    leaves the file unreadable. Nor would `io.BytesIO` do, since the records may be far larger than the
    memory. So a write that begins with `stand_in` is not kept, and only its place is noted in `holes`.
    """

    def __init__(self) -> None:
        self.stand_in = secrets.token_bytes(16)
        self.holes: list[int] = []
        self.size = self._position = 0
        self._pieces: list[tuple[int, bytes]] = []

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        if bytes(data[: len(self.stand_in)]) == self.stand_in:
            self.holes.append(self._position)
        else:
            self._pieces.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        first, content = self._position, bytearray(len(buffer))
        for start, piece in self._pieces:
            low, high = max(start, first), min(start + len(piece), first + len(content))
            if low < high:
                content[low - first : high - first] = piece[low - start : high - start]
        memoryview(buffer).cast("B")[:] = content
        self._position += len(content)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write_to(self, file: BinaryIO) -> None:
        """Write all but the holes to a real file, and give that the image's size."""
        for offset, piece in self._pieces:
            file.seek(offset)
            file.write(piece)
        file.truncate(self.size)


class Bulk(NamedTuple):
    """Data that are already on the disk, in blocks of `rows` rows that begin at the offsets `starts`."""

    dtype: np.dtype
    rows: int
    starts: np.ndarray


class Variable(NamedTuple):
    """A dataset with its long_name. One that is named after its dimension is that dimension's coordinate."""

    dimensions: tuple[str, ...]
    data: np.ndarray | Bulk
    description: str


class Group(NamedTuple):
    """The content of an HDF5 group. `sizes` has the lengths of the dimensions that none of its arrays has.

    The arrays of an `editable` group may be changed with h5py, and are still guarded against damage: they
    pass through zlib, uncompressed, for the sake of its checksum, which HDF5 renews at each write.
    """

    attributes: Mapping[str, Any]
    variables: Mapping[str, Variable]
    sizes: Mapping[str, int] = {}
    editable: bool = False
    links: Mapping[str, str] = {}  # further names, for datasets elsewhere in the file


def to_dataset(array: np.ndarray) -> np.ndarray:
    """An array as it is stored: complex numbers as pairs and booleans as bytes, as netCDF knows neither."""
    if array.dtype.kind == "c":
        return np.ascontiguousarray(array).view(float).reshape(*array.shape, 2)
    return array.view(np.int8) if array.dtype == bool else array


def from_dataset(data: np.ndarray, kind: np.dtype) -> np.ndarray:
    """The inverse of `to_dataset`, for an array whose rows are of this `kind`."""
    if kind.base.kind == "c":
        return np.ascontiguousarray(data, float).view(complex)[..., 0]
    if kind.kind == "b" and data.view(np.uint8).max(initial=0) > 1:  # as a boolean it would pass its checksum
        raise ValueError("a byte that must be 0 or 1 is neither")
    return data.astype(kind, copy=False)


def attribute(node: Any, name: str) -> Any:
    """A number or a text. In a copy that netCDF has made it is a list of one, or the text is bytes."""
    value = np.asarray(node.attrs[name]).item()
    return value.decode() if isinstance(value, bytes) else value


def add_dimension(node: Any, name: str, size: int, unlimited: bool = False) -> Any:
    """A dimension without a coordinate."""
    scale = node.create_dataset(name, (size,), "f4", maxshape=(None,) if unlimited else None)
    scale.make_scale(f"{BARE_DIMENSION}{size:10}")
    return scale


def is_being_written(path: Path) -> bool:
    """Whether HDF5 has flagged the file so ("Superblock" in the HDF5 File Format Specification)."""
    with suppress(OSError), path.open("rb") as file:
        head = file.read(12)
        return head[:9] == _SIGNATURE + b"\x03" and any(head[11:])
    return False


def _shielded(function: Callable[[], T]) -> T:
    """Call it away from the main thread, where h5py's callbacks would swallow or mishandle a Ctrl-C."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def file_bytes(groups: Mapping[str, Group]) -> bytes:
    """A whole file, of groups that have no Bulk."""
    file = io.BytesIO()
    lay_out(groups).write_to(file)
    return file.getvalue()


def lay_out(
    groups: Mapping[str, Group], bulk_bytes: int = 0, add: Callable[[Any], None] | None = None
) -> Image:
    """An image of the file, whose `holes` say where the blocks of all Bulk belong, by ascending `starts`.

    If those blocks fill `bulk_bytes` from PAGE on, in whole pages, they belong where they are. HDF5 cannot
    be told so. But it is kept out of that space until all else is placed, and is then handed the blocks in
    their order. That it gives them the free space in that order is not promised, so compare the `holes`.

    `add` is called with the open file, to put more into it.
    """

    def build() -> Image:
        import h5py

        image, guarded, blocks = Image(), dict[str, Any](), []
        options = {"libver": _HDF5_FORMATS, "alignment_threshold": PAGE, "alignment_interval": PAGE}
        # netCDF appends only to a file whose groups all track the order in which their members were made.
        with h5py.File(image, "w", track_order=True, **options) as file:
            reserved = _reserve(file, bulk_bytes)
            for name, group in groups.items():
                node = file if name == "/" else file.create_group(name, track_order=True)
                blocks += _fill(node, group, image.stand_in)
                guarded |= _guarded(node.name, group)
            file.attrs[damage.ATTRIBUTE] = damage.listing(guarded)
            if add:
                add(file)
            file.flush()
            reserved.close()
            for _, dataset, corner, stand_in in sorted(blocks, key=lambda block: block[0]):
                dataset.write_direct_chunk(corner, stand_in)
        return image

    return _shielded(build)


def _reserve(file: Any, size: int) -> Any:
    """A dataset without a name, which takes up space unwritten until it is closed."""
    import h5py

    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(None, (size,), "u1", dcpl=early).id


def _fill(node: Any, group: Group, mark: bytes) -> list[tuple[int, Any, tuple[int, ...], bytes]]:
    """Write a group. Returns each block of its Bulk: its start, dataset, corner there, and stand-in."""
    import h5py

    node.attrs.update(group.attributes)
    node.update({name: h5py.SoftLink(target) for name, target in group.links.items()})
    sizes, datasets, blocks, unlimited = dict(group.sizes), {}, [], set()
    for name, (dimensions, data, description) in group.variables.items():
        if isinstance(data, Bulk):
            length, *row = (sizes[dimension] for dimension in dimensions)
            block, room = (data.rows, *row), (max(len(data.starts), 1) * data.rows, *row)
            dataset = node.create_dataset(name, (length, *row), data.dtype, chunks=block, maxshape=room)
            if length < data.rows:  # netCDF allows a block to be longer than its dimension only then
                unlimited.add(dimensions[0])
            stand_in = mark.ljust(int(np.prod(block)) * data.dtype.itemsize)
            for n, start in enumerate(data.starts.tolist()):
                blocks.append((start, dataset.id, (n * data.rows, *[0] * len(row)), stand_in))
        else:
            sizes |= zip(dimensions, data.shape, strict=True)
            options = {"compression": "gzip", "compression_opts": 0} if _is_editable(group, data) else {}
            kind = h5py.string_dtype() if data.dtype == object else data.dtype
            dataset = node.create_dataset(name, data=data, dtype=kind, **options)
        dataset.attrs["long_name"] = description
        datasets[name] = dataset
    for name, size in sizes.items():
        if name in datasets:
            datasets[name].make_scale(name)
        else:
            datasets[name] = add_dimension(node, name, size, name in unlimited)
    for name, variable in group.variables.items():
        for axis, dimension in enumerate(variable.dimensions if name not in sizes else ()):
            datasets[name].dims[axis].attach_scale(datasets[dimension])
    return blocks


def _is_editable(group: Group, data: np.ndarray) -> bool:
    """Whether zlib guards this array. Texts, scalars and empty arrays cannot pass through a filter."""
    return group.editable and data.dtype != object and data.ndim > 0 and data.size > 0


def _guarded(place: str, group: Group) -> dict[str, Any]:
    """What gets a checksum in the file's listing. Bulk has its own, block by block."""
    guarded = {f"{place}@{name}": value for name, value in group.attributes.items()}
    for name, (_, data, description) in group.variables.items():
        guarded[f"{posixpath.join(place, name)}@long_name"] = description
        if isinstance(data, np.ndarray):
            guarded[posixpath.join(place, name)] = None if _is_editable(group, data) else data
    return guarded | dict.fromkeys(posixpath.join(place, name) for name in group.links)


def read_file(
    path: Path, reader: Callable[[Any], T], verified: bool = True, thorough: bool = False
) -> T | None:
    """Apply `reader` to an open result file, taking no lock. None if there is no file.

    If `verified`, all but the file's Bulk is first compared with its checksums. If `thorough`, so is what
    only other programs read, and every object is visited.
    """

    def read() -> T:
        import h5py

        with damage.HeapCheckingReader(io.FileIO(path)) as raw:
            if not _SIGNATURE.startswith(raw.read(len(_SIGNATURE))):
                raise InputError(f"{path} is not a trajsim result: it is not an HDF5 file")
            try:
                with h5py.File(raw, "r") as file:
                    if _format_of(path, file) > 1 and verified:
                        damage.compare(file, attribute(file, damage.ATTRIBUTE), thorough)
                    if thorough:
                        damage.visit(file)
                    return reader(file)
            except InputError:
                raise
            except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
                raise damage.damaged(path, error) from error

    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file. Give the path of a result, such as runs/half.h5")
        return _shielded(read)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _format_of(path: Path, file: Any) -> int:
    if "format_version" not in file.attrs or "trajsim_version" not in file.attrs:
        raise InputError(f"{path} is not a trajsim result: it is an HDF5 file of another program")
    version = int(attribute(file, "format_version"))
    if version > FORMAT_VERSION:
        writer = attribute(file, "trajsim_version")
        raise InputError(
            f"{path} has the newer format {version}, from trajsim {writer}, but this "
            f"release reads formats up to {FORMAT_VERSION}. Upgrade trajsim"
        )
    return version
