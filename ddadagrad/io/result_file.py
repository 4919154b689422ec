"""Write .npz, .vtu and .xdmf a piece at a time, so that no rank holds a whole field."""

import base64
import html
import io
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.hdf5_output import add_dataset
from ddadagrad.io.text import read_bytes
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.slabs import GLOBAL_ID, Slab, SlabReader

_NPZ_VERSION = 1
# Each kind's number in VTK, and its number and name in XDMF.
_CODES = {
    "vertex": (1, 1, "Polyvertex"),
    "triangle": (5, 4, "Triangle"),
    "quad": (9, 5, "Quadrilateral"),
    "tetra": (10, 6, "Tetrahedron"),
    "hexahedron": (12, 9, "Hexahedron"),
    "triangle6": (22, 36, "Triangle_6"),
    "quad8": (23, 37, "Quadrilateral_8"),
    "quad9": (28, 35, "Quadrilateral_9"),
    "tetra10": (24, 38, "Tetrahedron_10"),
    "hexahedron20": (25, 48, "Hexahedron_20"),
    "hexahedron27": (29, 50, "Hexahedron_27"),
}
_PIECE = 1 << 18


class _Column(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    pieces: Iterable[Array]


def _column(whole: SlabReader, name: str, width: int | None = None) -> _Column:
    """Describe an array, with the rows of a vector cut or padded to a width."""
    own = whole.own.arrays[name]
    if width is None or own.ndim == 1 or own.shape[1] > 3:
        return _Column(own.dtype, (whole.length(name), *own.shape[1:]), whole.pieces(name))
    padding = (0, 0), (0, max(width - own.shape[1], 0))
    pieces = (np.pad(piece[:, :width], padding) for piece in whole.pieces(name))
    return _Column(own.dtype, (whole.length(name), width), pieces)


def write_npz(path: Path, whole: SlabReader) -> None:
    """Write NumPy's archive."""
    columns = {name: _column(whole, name) for name in whole.own.arrays}
    columns["points"] = _column(whole, "points", whole.own.dimension)
    columns["format_version"] = _Column(np.dtype(np.int64), (), [np.array(_NPZ_VERSION, np.int64)])
    with zipfile.ZipFile(path, "w") as archive:
        for name, column in columns.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": column.dtype.str, "fortran_order": False, "shape": column.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for piece in column.pieces:
                    member.write(piece.tobytes())


def _attributes(name: str, column: _Column) -> str:
    """Describe an array to VTK, which takes global ids only in its own type for indices."""
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[column.dtype.kind]
    width = f' NumberOfComponents="{column.shape[1]}"' if len(column.shape) > 1 else ""
    ids = ' IdType="1"' if name == GLOBAL_ID else ""
    return f'type="{kind}{8 * column.dtype.itemsize}" Name="{name}"{width}{ids}'


def _roles(columns: dict[str, _Column]) -> str:
    return f' GlobalIds="{GLOBAL_ID}"' if GLOBAL_ID in columns else ""


def _point_data(whole: SlabReader) -> dict[str, _Column]:
    """ParaView takes only arrays of three components for vectors."""
    return {name: _column(whole, name, 3) for name in whole.results}


def _data_array(file: BinaryIO, name: str, column: _Column) -> None:
    file.write(f'<DataArray {_attributes(name, column)} format="binary">'.encode())
    waiting = np.uint64(np.prod(column.shape) * column.dtype.itemsize).tobytes()
    for piece in column.pieces:
        waiting += piece.tobytes()
        ready = len(waiting) // 3 * 3  # base64 takes three bytes at a time
        file.write(base64.b64encode(waiting[:ready]))
        waiting = waiting[ready:]
    file.write(base64.b64encode(waiting) + b"</DataArray>\n")


def _runs(whole: SlabReader) -> Iterator[tuple[str, int]]:
    """Yield kinds of cell with counts, in modest runs."""
    for kind in whole.kinds:
        count = whole.length(f"cells_{kind}")
        yield from ((kind, min(_PIECE, count - done)) for done in range(0, count, _PIECE))


def _offsets(whole: SlabReader) -> Iterator[Array]:
    end = 0
    for kind, count in _runs(whole):
        offsets = end + len(KINDS[kind].nodes) * np.arange(1, count + 1, dtype=np.int64)
        end = offsets[-1]
        yield offsets


def write_vtu(path: Path, whole: SlabReader) -> None:
    """Write VTK's unstructured grid."""
    blocks, whole_numbers = [_column(whole, f"cells_{k}") for k in whole.kinds], np.dtype(np.int64)
    cells, corners = sum(b.shape[0] for b in blocks), sum(b.shape[0] * b.shape[1] for b in blocks)
    types = (np.full(count, _CODES[kind][0], np.uint8) for kind, count in _runs(whole))
    sections = {
        "Points": {"Points": _column(whole, "points")},
        "Cells": {
            "connectivity": _Column(
                whole_numbers, (corners,), (p for b in blocks for p in b.pieces)
            ),
            "offsets": _Column(whole_numbers, (cells,), _offsets(whole)),
            "types": _Column(np.dtype(np.uint8), (cells,), types),
        },
        "PointData": _point_data(whole),
    }
    with path.open("wb") as file:
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{whole.length("points")}" NumberOfCells="{cells}">\n'.encode()
        )
        for section, columns in sections.items():
            file.write(f"<{section}{_roles(columns)}>\n".encode())
            for name, column in columns.items():
                _data_array(file, name, column)
            file.write(f"</{section}>\n".encode())
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def pvtu_text(piece: SlabReader, sources: Iterable[str]) -> str:
    """Return a .pvtu that lists some .vtu files, each with the same arrays as `piece`."""
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PUnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">',
        '<PUnstructuredGrid GhostLevel="0">',
    ]
    sections = {"PPoints": {"Points": _column(piece, "points")}, "PPointData": _point_data(piece)}
    for section, columns in sections.items():
        arrays = [f"<PDataArray {_attributes(name, column)}/>" for name, column in columns.items()]
        lines += [f"<{section}{_roles(columns)}>", *arrays, f"</{section}>"]
    lines += [f'<Piece Source="{html.escape(source)}"/>' for source in sources]
    return "\n".join([*lines, "</PUnstructuredGrid>", "</VTKFile>", ""])


def _topology(whole: SlabReader) -> tuple[str, _Column]:
    blocks = {kind: _column(whole, f"cells_{kind}") for kind in whole.kinds}
    cells = f'NumberOfElements="{sum(block.shape[0] for block in blocks.values())}"'
    if len(blocks) == 1:
        ((kind, block),) = blocks.items()
        return f'TopologyType="{_CODES[kind][2]}" {cells} NodesPerElement="{block.shape[1]}"', block
    size = sum(block.shape[0] * (block.shape[1] + 1) for block in blocks.values())
    pieces = (
        np.insert(p, 0, _CODES[k][1], axis=1).ravel() for k, b in blocks.items() for p in b.pieces
    )
    return f'TopologyType="Mixed" {cells}', _Column(np.dtype(np.int64), (size,), pieces)


class XdmfWriter:
    """Stores the arrays of one or more times in the HDF5 file `heavy`, and the mesh only once."""

    def __init__(self, heavy: Path) -> None:
        self._heavy, self._mesh, self._grids = heavy, "", dict[float, str]()

    def _item(self, name: str, column: _Column) -> str:
        add_dataset(self._heavy, name, column.shape, column.dtype, column.pieces)
        shape = " ".join(map(str, column.shape))
        return (
            f'<DataItem DataType="{"Float" if column.dtype.kind == "f" else "Int"}" '
            f'Precision="{column.dtype.itemsize}" Dimensions="{shape}" '
            f'Format="HDF">{html.escape(self._heavy.name)}:/{name}</DataItem>'
        )

    def add(self, time: float, folder: str, whole: SlabReader) -> None:
        """Store the results at a time, in a folder of the HDF5 file."""
        if not self._mesh:
            (traits, cells), points = _topology(whole), _column(whole, "points")
            self._mesh = f'<Geometry GeometryType="XYZ">{self._item("points", points)}</Geometry>\n'
            self._mesh += f"<Topology {traits}>{self._item('cells', cells)}</Topology>\n"
        self._grids[time] = self._mesh
        for name in whole.results:
            column = _column(whole, name, 3)
            kind = (
                "Vector" if column.shape[1:] else "Scalar"
            )  # VTK misreads six columns as any other
            self._grids[time] += f'<Attribute Name="{name}" AttributeType="{kind}" Center="Node">'
            self._grids[time] += f"{self._item(folder + name, column)}</Attribute>\n"

    def text(self) -> str:
        """Return the XML."""
        timed = "".join(
            f'<Grid Name="Grid"><Time Value="{t!r}"/>\n{grid}</Grid>'
            for t, grid in self._grids.items()
        )
        text = f'<Grid Name="Steps" GridType="Collection" CollectionType="Temporal">{timed}</Grid>'
        if len(self._grids) == 1:
            # pyvista needs a Time in the grid, and meshio refuses one. VTK follows the reference.
            text = (
                '<Grid Name="Grid" Reference="/Xdmf/Domain/Grid/Information/Grid">\n'
                f'{"".join(self._grids.values())}<Information Name="timed" Value="">'
                f"<![CDATA[<main/>]]>{timed}</Information></Grid>"
            )
        return f'<Xdmf Version="3.0"><Domain>{text}</Domain></Xdmf>\n'


def read_result(path: Path) -> Slab:
    """Read an .npz back, whole."""
    content = io.BytesIO(read_bytes(path, "result"))
    try:
        arrays = dict(np.load(content))
        version, dimension = arrays.pop("format_version"), arrays["points"].shape[1]
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a whole .npz result of ddadagrad") from None
    if version > _NPZ_VERSION:
        raise InputError(f"{path} has format version {version}; this release reads {_NPZ_VERSION}")
    return Slab(dimension, arrays)
