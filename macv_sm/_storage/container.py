"""The file: a zip of ``manifest.json`` and plain ``.npy`` arrays, written atomically."""

import contextlib
import json
import os
import secrets
import zipfile
import zlib

import numpy as np

from macv_sm._support import Array
from macv_sm._types import FilePath, Json
from macv_sm._version import __version__
from macv_sm.exceptions import StorageError

FORMAT, FORMAT_VERSION = "macv-sm", 1


def write(path: FilePath, content: Json, arrays: list[Array]) -> None:
    """Either the whole new file appears at ``path``, or what was there stays."""
    target = os.path.realpath(path)
    temporary = f"{target}.{secrets.token_hex(4)}.tmp"
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "content": content,
    }
    try:
        with open(temporary, "xb") as stream:
            with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("manifest.json", json.dumps(manifest))
                for number, array in enumerate(arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(FileNotFoundError):
            os.chmod(temporary, os.stat(target).st_mode)  # the file holds data, so keep its permissions
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def read(path: FilePath) -> tuple[Json, list[Array]]:
    with open(path, "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                manifest = json.loads(archive.read("manifest.json"))
                if manifest["format"] != FORMAT:
                    raise KeyError("format")
                if manifest["format_version"] > FORMAT_VERSION:
                    raise StorageError(
                        f"{os.fspath(path)!r} has format version {manifest['format_version']}, written by the newer "
                        f"macv-sm {manifest.get('written_by')}. This is {__version__}, which reads up to version "
                        f"{FORMAT_VERSION}: upgrade it."
                    )
                arrays = []
                for number in range(len(archive.namelist()) - 1):
                    with archive.open(f"arrays/{number}.npy") as member:
                        arrays.append(np.lib.format.read_array(member, allow_pickle=False))
                        member.read()  # the checksum is compared at the end of the member
                return manifest["content"], arrays
        except StorageError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            TypeError,
            ValueError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise damaged(path, error) from error


def damaged(path: FilePath, error: Exception) -> StorageError:
    return StorageError(
        f"{os.fspath(path)!r} is damaged, or was not written by save(): {type(error).__name__}: {error}"
    )
