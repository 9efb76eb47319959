"""The container of a saved model: a zip of one JSON document and the arrays that it names."""

import json
import os
import shutil
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from math import prod
from pathlib import Path
from typing import IO, Any, TypeAlias

from numpy.lib import format as npy

from ssanova import _limits
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._storage import shapes
from ssanova._storage.record import FORMAT

FilePath: TypeAlias = str | os.PathLike[str]
ShapeCheck: TypeAlias = Callable[[Any, dict[str, shapes.Shape]], None]

_DOCUMENT = "model.json"
# zipfile unpacks the other methods without regard to the size that a member states.
_METHODS = (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED)


class NotARegularFileError(SSANOVAError, OSError):
    """The path is a folder, pipe or device. It is an OSError too, as for any unusable path."""


def _as_path(path: FilePath) -> Path:
    """Return the path, if it is that of a regular file or of nothing."""
    if not isinstance(path, str | os.PathLike):
        raise SSANOVAError(f"path must be the name of a file, not {type(path).__name__}.")
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise NotARegularFileError(
            f"{str(path)!r} is {'a folder' if target.is_dir() else 'a pipe, socket or device'}. "
            "A saved model is a regular file, so give the name of one."
        )
    return target


def _unpacked_size(archive: zipfile.ZipFile) -> int:
    return sum(member.file_size for member in archive.infolist())


def _size_limit(file: IO[bytes]) -> int:
    return max(_limits.SAVED_BYTES, _limits.SAVED_EXPANSION * file.seek(0, os.SEEK_END))


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a new file that takes the place of ``path`` only once it is whole and on the disk."""
    target = path.resolve()
    draft = target.parent / f".ssanova-{os.urandom(8).hex()}.tmp"
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:  # the caller has never heard of the draft
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        if draft.exists():
            draft.unlink()


def write(path: FilePath, model: Any, arrays: dict[str, Array]) -> None:
    """Write the file, uncompressed if this zlib packs it more tightly than `read` allows."""
    release = import_module("ssanova").__version__
    document = {"format": "ssanova", "version": FORMAT, "release": release, "model": model}
    text = json.dumps(document, allow_nan=False).encode()
    with _replacing(_as_path(path)) as file:
        for method in _METHODS:
            file.seek(0)
            file.truncate()
            with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
                with archive.open(_DOCUMENT, "w", force_zip64=len(text) > 2**30) as member:
                    member.write(text)
                for name, array in arrays.items():
                    with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                        npy.write_array(member, array, version=(1, 0), allow_pickle=False)
            if _unpacked_size(archive) <= _size_limit(file):
                break


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Report any error in the enclosed code as damage to the file."""
    try:
        yield
    except SSANOVAError:
        raise
    except MemoryError as error:
        raise SSANOVAError(f"There is not enough memory to open {str(path)!r}.") from error
    except Exception as error:
        raise SSANOVAError(
            f"{str(path)!r} is truncated or corrupt ({type(error).__name__}: {str(error)[:200]}). "
            "Copy the file again, or save the model anew."
        ) from error


def _shape(archive: zipfile.ZipFile, name: str) -> shapes.Shape:
    """Return the shape in an array's header, which must account for every byte of the member."""
    with archive.open(name) as member:
        if npy.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is not in version 1.0 of the .npy format")
        shape, _, dtype = npy.read_array_header_1_0(member)
        size = member.tell() + prod(shape) * dtype.itemsize
    if dtype.kind not in "biufmMU" or not dtype.itemsize or size != archive.getinfo(name).file_size:
        raise ValueError(f"{name} does not hold the array that its header describes")
    return shape


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """Read an array without unpickling anything, in this machine's byte order."""
    with archive.open(name) as member:
        values = npy.read_array(member, allow_pickle=False)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _arrays(archive: zipfile.ZipFile, model: Any, check_shapes: ShapeCheck) -> dict[str, Array]:
    """Unpack the arrays, once they are known to be those that the model names and to fit it."""
    named = {node["file"] for node in shapes.records_in(model) if node.get("type") == "array"}
    members = Counter(member.filename for member in archive.infolist() if not member.is_dir())
    if extra := members - Counter([_DOCUMENT, *named]):
        raise ValueError(f"{next(iter(extra))!r} is no part of the model")
    check_shapes(model, {name: _shape(archive, name) for name in named})
    return {name: _array(archive, name) for name in named}


def read(path: FilePath, check_shapes: ShapeCheck) -> tuple[Any, dict[str, Array], int]:
    """Return what ``write`` was given, and the version of the format that it wrote.

    ``check_shapes`` is given the model and the shapes of its arrays, before any is unpacked.
    """
    foreign = SSANOVAError(
        f"{str(path)!r} is not a saved ssanova model. ssanova.load reads only what "
        "result.save writes, and never a pickle."
    )
    with _as_path(path).open("rb") as file, blaming(path):
        if not b"PK".startswith(file.read(2)):
            raise foreign
        with zipfile.ZipFile(file) as archive:
            if _DOCUMENT not in archive.namelist():
                raise foreign
            if any(member.compress_type not in _METHODS for member in archive.infolist()):
                raise ValueError("a member is compressed by another method than deflate")
            _limits.require(
                _unpacked_size(archive),
                _size_limit(file),
                f"Bytes that {str(path)!r} unpacks to",
                "No file of its size that result.save writes holds so much. Save the model anew.",
            )
            with archive.open(_DOCUMENT) as member:  # only a read of a given size stops there
                document = json.loads(member.read(archive.getinfo(_DOCUMENT).file_size))
            if not isinstance(document, dict) or document.get("format") != "ssanova":
                raise foreign
            if document["version"] > FORMAT:
                raise SSANOVAError(
                    f"{str(path)!r} was saved by a newer ssanova ({document.get('release')}) in "
                    f"format version {document['version']}, and this one reads up to version "
                    f"{FORMAT}. Upgrade ssanova."
                )
            model = document["model"]
            return model, _arrays(archive, model, check_shapes), document["version"]
