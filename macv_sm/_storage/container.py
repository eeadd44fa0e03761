"""The file: a zip of ``manifest.json`` and plain ``.npy`` arrays, and how it is written atomically."""

import contextlib
import errno
import hashlib
import json
import os
import secrets
import stat
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from macv_sm._support import Array
from macv_sm._types import FilePath, Json
from macv_sm._version import __version__
from macv_sm.exceptions import StorageError

FORMAT, FORMAT_VERSION = "macv-sm", 9
READABLE_VERSIONS = (1, 8, FORMAT_VERSION)

MANIFEST = "manifest.json"


def require(holds: object, fault: str) -> None:
    """Raise the ``fault`` unless the condition ``holds``. ``reporting_damage`` adds the file's name."""
    if not holds:
        raise ValueError(fault)


def needs_trust(what: str) -> StorageError:
    return StorageError(f"{what}. Loading would run it: if you trust the file, call load(path, trust=True).")


@contextlib.contextmanager
def reporting_damage(path: FilePath) -> Iterator[None]:
    """Damage can surface as any error of any library."""
    try:
        yield
    except StorageError:
        raise
    except Exception as error:
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise StorageError(f"{os.fspath(path)!r} is damaged, or was not written by save(): {cause[:500]}") from error


def member_name(number: int) -> str:
    return f"arrays/{number}.npy"


def checksum_of(content: Json, digests: Iterable[bytes]) -> str:
    return hashlib.sha256(json.dumps(content).encode() + b"".join(digests)).hexdigest()


def manifest_allowance(arrays_packed: int, own_packed: int) -> int:
    """Text grows with the rows and candidates, as the arrays do. Padding barely adds to its own allowance."""
    return (1 << 20) + 250 * arrays_packed + 20 * own_packed


class _Digesting:
    """A member being written, and the digest of what has gone into it."""

    def __init__(self, member: IO[bytes]) -> None:
        self.member, self.hash = member, hashlib.sha256()

    def write(self, data: bytes) -> int:
        self.hash.update(data)
        return self.member.write(data)


def write(path: FilePath, content: Json, arrays: list[Array]) -> None:
    """Either the whole new file appears at ``path``, or what was there stays."""
    target = os.path.realpath(path)
    if not os.path.isdir(folder := os.path.dirname(target)):
        raise FileNotFoundError(errno.ENOENT, "There is no such folder to save in", folder)
    mode = _mode_of_replaceable(target)
    temporary = os.path.join(folder, f".macv-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as stream:
            if mode is not None:
                os.chmod(temporary, mode)  # the file holds data, so keep its permissions
            with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                _fill(archive, content, arrays)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def _mode_of_replaceable(target: str) -> int | None:
    """The permissions of the file at ``target``, if there is one. A rename would replace it whatever they are."""
    if not os.path.exists(target):
        return None
    if stat.S_ISDIR(mode := os.stat(target).st_mode):
        raise IsADirectoryError(errno.EISDIR, "This is a folder. Name a file to save in", target)
    if not stat.S_ISREG(mode):
        raise StorageError(f"{target!r} is a pipe, a socket or a device. Name an ordinary file to save in.")
    if not mode & 0o222:  # which would not stop an administrator
        raise PermissionError(errno.EACCES, "The file is write-protected", target)
    os.close(os.open(target, os.O_WRONLY))
    return mode


def _fill(archive: zipfile.ZipFile, content: Json, arrays: list[Array]) -> None:
    digests = []
    for number, array in enumerate(arrays):
        with archive.open(member_name(number), "w", force_zip64=True) as member:
            np.lib.format.write_array(sink := _Digesting(member), array, allow_pickle=False)
        digests.append(sink.hash.digest())
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    text = json.dumps({**head, "checksum": checksum_of(content, digests), "content": content})
    # Long, repeated labels could otherwise pass for padding.
    is_usual = len(text) <= manifest_allowance(sum(info.compress_size for info in archive.infolist()), 0)
    archive.writestr(MANIFEST, text, zipfile.ZIP_DEFLATED if is_usual else zipfile.ZIP_STORED)
