"""The container of a saved model: a zip of one JSON document and the arrays that it names."""

import io
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy

from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._storage.records import FORMAT

FilePath: TypeAlias = str | os.PathLike[str]

_DOCUMENT = "model.json"
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ArithmeticError,
    AttributeError, LookupError, SyntaxError, TypeError, ValueError,
)  # fmt: skip


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SSANOVAError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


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
    release = import_module("ssanova").__version__
    document = {"format": "ssanova", "version": FORMAT, "release": release, "model": model}
    with (
        _replacing(_as_path(path)) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(_DOCUMENT, "w") as member:
            member.write(json.dumps(document, allow_nan=False).encode())
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Put down to the file whatever goes wrong in making sense of it."""
    try:
        yield
    except SSANOVAError:
        raise
    except _DAMAGE as error:
        raise SSANOVAError(
            f"{str(path)!r} is truncated or corrupt ({type(error).__name__}: {str(error)[:200]}). "
            "Copy the file again, or save the model anew."
        ) from error


def _array(content: bytes) -> Array:
    """Read .npy without unpickling, and without trusting its header for the size to allocate."""
    stream = io.BytesIO(content)
    npy.read_magic(stream)
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    values = np.frombuffer(content, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return values.reshape(shape, order="F" if fortran else "C")


def read(path: FilePath) -> tuple[Any, dict[str, Array], int]:
    """Return what ``write`` was given, and the version of the format that it wrote."""
    foreign = SSANOVAError(
        f"{str(path)!r} is not a saved ssanova model. ssanova.load reads only what "
        "result.save writes, and never a pickle."
    )
    with _as_path(path).open("rb") as file, blaming(path):
        if not b"PK".startswith(file.read(2)):
            raise foreign
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
            document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in names else None
            if not isinstance(document, dict) or document.get("format") != "ssanova":
                raise foreign
            if document["version"] > FORMAT:
                raise SSANOVAError(
                    f"{str(path)!r} was saved by a newer ssanova ({document.get('release')}) in "
                    f"format version {document['version']}, and this one reads up to version "
                    f"{FORMAT}. Upgrade ssanova."
                )
            arrays = {name: _array(archive.read(name)) for name in names if name.endswith(".npy")}
            return document["model"], arrays, document["version"]
