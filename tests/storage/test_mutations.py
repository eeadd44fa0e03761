"""Whatever is done to a saved file, ``load`` gives the same average or a ``StorageError``.

``MACV_CASES`` sets the number of cases, which the tests here share.
"""

import copy
import functools
import io
import os
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import macv_sm as macv
from macv_sm.exceptions import StorageError
from tests.helpers import unwarned
from tests.storage.cases import NAMESPACE
from tests.storage.editing import Parts, capped, npy, npy_header, ran_out_of_memory

STORED = {f"{path.parent.name}/{path.stem}": path for path in sorted(Path(__file__).parent.glob("files/*/*.macv"))}
CASES = int(os.environ.get("MACV_CASES", 150))
names = st.sampled_from(list(STORED))
# Hypothesis favours small numbers, which would crowd the edits at the start of the file.
places = st.integers(0, 2**32).map(lambda seed: np.random.default_rng(seed).random())

VALUES = [
    *(None, True, False, 0, 1, -1, 2, 7, 10**6, 10**12, 10**30, 0.5, -0.5, 1e308, "", "x", "exact", "search", "y ~ 1"),
    *([], [0], [[]], ["x"], [10**12], {}, {"type": "float", "text": "nan"}, {"type": "float", "text": "inf"}),
    {"type": "array", "number": 0},
    {"type": "tuple", "items": []},
    {"type": "dict", "keys": [0], "values": ["x"]},
    {"type": "dict", "keys": [], "values": []},
    {"type": "range_index", "range": [0, 10**12, 1], "name": None},
    {"type": "objects", "items": [], "shape": [10**9, 0]},
    {"type": "external", "name": "quartic"},
    {"type": "module", "name": "numpy"},
    {"type": "missing", "name": "NA"},
    *("y ~ bs(x, df=10**9)", "y ~ I(9**9**9)", "y ~ x + I('a' * 10**10)", "y ~ C(x):C(y):C(x + 1)"),
]
ARRAY_EDITS = {
    "shorter": lambda array, at: array[:-1],
    "longer": lambda array, at: np.concatenate([array, array[:1]]),
    "empty": lambda array, at: array[:0],
    "reversed": lambda array, at: array[::-1],
    "transposed": lambda array, at: array.T,
    "nested": lambda array, at: array[None],
    "scalar": lambda array, at: np.array(1.0),
    "zero": lambda array, at: np.zeros_like(array),
    "vast": lambda array, at: np.zeros(6_000_000),
    **{kind: lambda array, at, kind=kind: array.astype(kind) for kind in ("f2", "i1", "u8", "?", "c16", "U9", ">f8")},
    **{
        f"one {value}": lambda array, at, value=value: with_one(array, at, value)
        for value in (np.nan, np.inf, -1, 0, 3, 1e12, 1e300)
    },
}
MEMBER_EDITS = {
    "padded": lambda content, at: content + bytes(1 + int(at * 10**6)),
    "cut": lambda content, at: content[: int(at * len(content))],
    "flipped": lambda content, at: flipped(content, at, 1),
    "header flipped": lambda content, at: flipped(content[:128], at, 1) + content[128:],
    "overclaimed": lambda content, at: npy_header("<f8", (10 ** int(2 + 14 * at),)) + content[128:],
}


def cases(share):
    return settings(
        max_examples=round(share * CASES),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )


def pick(items, at):
    return items[int(at * len(items))]


def flipped(content, at, mask):
    place = int(at * len(content))
    return content[:place] + bytes(byte ^ mask for byte in content[place : place + 1]) + content[place + 1 :]


def with_one(array, at, value):
    array = array.copy()
    array.flat[int(at * array.size) : int(at * array.size) + 1] = np.array(value).astype(array.dtype)
    return array


def slots(node):
    """Every place in the JSON, with only the first few of a long list."""
    for key in node if isinstance(node, dict) else range(min(len(node), 3 if flat(node) else 30)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


def flat(items):
    return len({type(item) for item in items}) == 1 and not isinstance(items[0], dict)


def edit(parts, how, what, at, other):
    if how in ("array", "member"):
        name = pick(list(parts.members), at)
        if how == "member":
            parts.members[name] = MEMBER_EDITS[what](parts.members[name], other)
        else:
            with unwarned():
                parts.members[name] = npy(ARRAY_EDITS[what](np.load(io.BytesIO(parts.members[name])), other))
        return
    everywhere = list(slots(parts.manifest))
    holder, key = pick(everywhere, at)
    if how == "replace":
        holder[key] = copy.deepcopy(what)
    elif how == "delete":
        del holder[key]
    elif how == "repeat":
        holder[key] = holder[key] * 2 if isinstance(holder[key], list | str | int | float) else [holder[key]]
    else:
        second, place = pick(everywhere, other)
        holder[key], second[place] = copy.deepcopy(second[place]), copy.deepcopy(holder[key])


edits = st.one_of(
    st.tuples(st.just("replace"), st.sampled_from(VALUES), places, st.none()),
    st.tuples(st.sampled_from(["delete", "repeat", "swap"]), st.none(), places, places),
    st.tuples(st.just("array"), st.sampled_from(list(ARRAY_EDITS)), places, places),
    st.tuples(st.just("member"), st.sampled_from(list(MEMBER_EDITS)), places, places),
)


def shown(result):
    """All that a whole average can show."""
    if isinstance(result, macv.EffectAverage | macv.IVAverage | macv.PooledEffect):
        return [str(result.summary()), result.to_frame().to_csv(), result.importance.to_csv()]
    averages = result.values() if isinstance(result, macv.QuantileProcess) else getattr(result, "averages", [result])
    with unwarned():
        tables = [own.to_csv() for one in averages for own in (one.candidates, one.predict(), one.cv_predictions)]
        return [str(result.summary()), *tables, *(repr(one.diagnostics) for one in averages)]


@functools.cache
def original(name):
    """The stored average as today's version saves it, and what it shows."""
    with tempfile.TemporaryDirectory() as folder, unwarned():
        macv.load(STORED[name], namespace=NAMESPACE).save(path := Path(folder) / "saved.macv")
        return path.read_bytes(), shown(macv.load(path, namespace=NAMESPACE))


def opened(content):
    """What the file shows, or None if it is refused."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "mutated.macv").write_bytes(content)
        with capped(), unwarned():
            try:
                result = macv.load(path, namespace=NAMESPACE)
            except StorageError as error:
                assert not ran_out_of_memory(error)
                return None
    return shown(result)


@cases(0.2)
@given(names, st.booleans(), st.sampled_from(["flip", "cut", "drop", "insert", "append"]), places, st.integers(1, 255))
def test_damaged_bytes(name, stored, how, at, amount):
    content, expected = original(name)
    content = STORED[name].read_bytes() if stored else content
    place = int(at * len(content))
    damaged = {
        "flip": flipped(content, at, amount),
        "cut": content[:place],
        "drop": content[:place] + content[place + amount :],
        "insert": content[:place] + bytes(amount) + content[place:],
        "append": content + bytes(amount**2),
    }
    assert opened(damaged[how]) in (None, expected)


@cases(0.3)
@given(names, edits)
def test_edited_content(name, change):
    content, expected = original(name)
    edit(parts := Parts(io.BytesIO(content)), *change)
    assert opened(parts.write(io.BytesIO()).getvalue()) in (None, expected)


@cases(0.5)
@given(names, st.booleans(), edits)
def test_edited_content_without_a_checksum_is_refused_or_whole(name, stored, change):
    """Nothing can tell that a plausible number was edited, but what opens must work."""
    content, expected = original(name)
    edit(parts := Parts(STORED[name] if stored else io.BytesIO(content)).unsigned(), *change)
    found = opened(parts.write(io.BytesIO()).getvalue())
    assert found is None or len(found) == len(expected)
