"""Take a saved file apart and put it together again, with valid CRCs."""

import contextlib
import io
import json
import signal
import tracemalloc
import zipfile

import numpy as np


class Parts:
    """``members`` holds the arrays' bytes by name, and ``manifest`` the parsed JSON."""

    def __init__(self, source):
        with zipfile.ZipFile(source) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.manifest = json.loads(self.members.pop("manifest.json"))

    def unsigned(self):
        """Without a checksum, every other check must stand by itself."""
        self.manifest.pop("checksum", None)
        return self

    def place(self, *keys):
        """The list that holds the value under ``keys``, and its position there."""
        holder, at = self.manifest["content"], 1
        for key in keys:
            node = holder[at]
            holder, at = (node, key) if isinstance(node, list) else (node["values"], node["keys"].index(key))
        return holder, at

    def get(self, *keys):
        holder, at = self.place(*keys)
        return holder[at]

    def set(self, *keys, to):
        holder, at = self.place(*keys)
        if isinstance(to, np.ndarray):
            self.members[f"arrays/{holder[at]['number']}.npy"] = npy(to)
        else:
            holder[at] = to
        return self

    def array(self, *keys):
        return np.load(io.BytesIO(self.members[f"arrays/{self.get(*keys)['number']}.npy"]))

    def write(self, path, method=zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile(path, "w", method) as archive:
            for name, content in {"manifest.json": json.dumps(self.manifest), **self.members}.items():
                archive.writestr(name, content)
        return path


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def npy_header(descr, shape):
    np.lib.format.write_array_header_1_0(
        stream := io.BytesIO(), {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


class Overran(BaseException):
    """Not an ``Exception``, which ``load`` would report as damage."""


@contextlib.contextmanager
def capped(megabytes=40, seconds=60):
    """Fail if the block needs more memory than this. The time is only a safety cap."""

    def stop(*_):
        raise Overran(f"still running after {seconds} seconds")

    if has_alarm := hasattr(signal, "SIGALRM"):
        previous = signal.signal(signal.SIGALRM, stop)
        signal.alarm(seconds)
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        if has_alarm:
            signal.alarm(0)
            signal.signal(signal.SIGALRM, previous)
    assert peak < megabytes * 1e6


def ran_out_of_memory(error):
    """A failed allocation leaves no peak, so it shows only as the cause of an error."""
    return error is not None and (
        isinstance(error, MemoryError) or ran_out_of_memory(error.__cause__ or error.__context__)
    )
