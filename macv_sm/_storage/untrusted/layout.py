"""Check that the parts of a file fit one another, before any array is read."""

import math
from collections.abc import Iterator

from macv_sm._inputs.options import COV_TYPES
from macv_sm._storage import spellings
from macv_sm._storage.container import require
from macv_sm._storage.migrations import migrate
from macv_sm._storage.untrusted.archive import Archive
from macv_sm._storage.untrusted.outline import Block, Outliner

_STATE_KEYS = {
    *("kind", "settings", "options", "scheme", "loss", "terms", "variants", "param_names", "centres", "coef"),
    *("failures", "stats", "doubts", "leave_out", "refitted", "used", "own", "excluded", "unscored_units"),
    *("weights", "rule", "gap", "fitted", "cov_type", "clusters", "by_newton", "penalty", "later_levels"),
    "corrections",
}
_SPARE_BYTES, _SPARE_PER_BYTE = 1 << 24, 10
# A family may score pairs of rows.
_MOST_SCORED_PER_ROW = 64


def check_layout(archive: Archive, trust: bool) -> list[str]:
    """The rows, candidates and coefficients explain the size of nearly every array. What is left must be modest.

    It returns the names of the user's own objects that the file asks for.
    """
    outliner = Outliner(archive)
    names, body = outliner(archive.content)
    require(len(outliner.numbers) == archive.array_count, "it has arrays that its manifest does not name")
    require(isinstance(body, dict) and _all_of(body.get("averages"), dict), "its list of averages is malformed")
    migrate(body, archive.version)
    _has_keys(body, {"is_process", "sample", "later_samples", "averages", "effects"}, "content")
    states, later = body["averages"], body["later_samples"]
    require(type(body["is_process"]) is bool and _are_pairs(later), "its list of averages is malformed")
    is_process = body["is_process"] and states and not later
    require(is_process or (len(states) == 1 + len(later) and not body["is_process"]), "it does not hold one average")
    explained = 0
    for number, (namespace, sample) in enumerate([(names, body["sample"]), *later]):
        require(_are_pairs(namespace), "its namespace is malformed")
        explained += sum(_sample_costs(sample))
        rows = sample["index"].shape[0]
        # Positions all differ, so they cannot be packed into much less than a byte each.
        require(
            rows <= 2 * archive.size / (1 + len(later)),
            f"it claims {rows:,} rows, more than a file of its size can hold",
        )
        for state in states if is_process else [states[number]]:
            explained += sum(_state_costs(state, rows, rows + sample["dropped"].shape[0]))
    explained += sum(_effect_costs(body, is_process))
    if (spare := outliner.cost - explained) > _SPARE_BYTES + _SPARE_PER_BYTE * archive.size:
        require(
            trust or archive.has_checksum,
            f"it unpacks to {spare:,} bytes more than its rows and candidates call for. If you trust the file, "
            "call load(path, trust=True)",
        )
        archive.verify()
    return list(outliner.own_names)


def _all_of(values: object, kind: type) -> bool:
    return isinstance(values, list) and all(type(value) is kind for value in values)


def _are_pairs(values: list) -> bool:
    return _all_of(values, list) and all(len(pair) == 2 for pair in values)


def _has_keys(part: object, keys: set[str], name: str) -> None:
    require(isinstance(part, dict) and part.keys() == keys, f"the keys of its {name} are not the expected ones")


def _cost(block: object, name: str, form: str, shape: tuple[int | None, ...], kinds: str = "") -> int:
    """Check the block. A size of None may be anything."""
    if not (isinstance(block, Block) and block.form == form and block.kind in (kinds or block.kind)):
        raise ValueError(f"its {name!r} is of the wrong type")
    fits = len(block.shape) == len(shape) and all(wanted in (size, None) for size, wanted in zip(block.shape, shape))
    require(fits, f"its {name!r} has the shape {block.shape}, which does not fit the rest")
    return block.cost


def _effect_costs(body: dict, is_process: bool) -> Iterator[int]:
    effects = body["effects"]
    require(_all_of(effects, dict), "its list of effects is malformed")
    require(not effects or not (is_process or len(body["averages"]) % len(effects)), "its effects lack averages")
    for effect in effects:
        _has_keys(effect, {"estimand", "treatment", "response", "event", "by_row", "controls"}, "effect")
        names = [effect["estimand"], effect["treatment"], effect["response"], effect["event"] or ""]
        require(_all_of(names, str) and _all_of(effect["controls"], str), "the names of its effect are not text")
        cost = _cost(effect["by_row"], "by_row", "array", (None, *body["sample"]["index"].shape), "f")
        yield cost if effect["by_row"].shape[0] <= 3 else 0


def _sample_costs(sample: dict) -> Iterator[int]:
    _has_keys(sample, {*spellings.SAMPLE, *(spellings.FLAGS.keys() & sample)}, "sample")
    require(all(sample.get(key, True) is True for key in spellings.FLAGS), "a flag of its sample is of the wrong type")
    yield _cost(sample["index"], "index", "index", (None,))
    rows = sample["index"].shape
    yield _cost(sample["positions"], "positions", "array", rows, "i")
    _cost(sample["dropped"], "dropped", "index", (None,))
    for name, column in [*sample["columns"].items(), *sample["extras"].items()]:
        require(type(name) is str, "a column has no name")
        yield _cost(column, name, "series", rows)
    for whole, used in (("whole_columns", "columns"), ("whole_keys", "extras")):
        require(sample[whole].keys() <= sample[used].keys(), f"{whole!r} is malformed")
        for name, column in sample[whole].items():
            yield _cost(column, name, "series", (rows[0] + sample["dropped"].shape[0],))
    require(_all_of(sample["uninformative"], list), "its 'uninformative' is of the wrong type")
    for reason, positions, *by_row in sample["uninformative"]:
        require(type(reason) is str and len(by_row) == 2, "an uninformative row is malformed")
        _cost(positions, "uninformative", "array", (None,), "i")
        for values in by_row:
            _cost(values, "uninformative", "array", positions.shape, "f")
    require(_all_of(sample["zero_cells"], list), "its 'zero_cells' is of the wrong type")
    for levels, numeric, lower, upper in sample["zero_cells"]:
        require(_all_of([*levels, *numeric], str) and bool(levels or numeric), "a cell of zeros has no factors")
        _cost(lower, "zero_cells", "array", (None,) if levels else (1,), "f")
        _cost(upper, "zero_cells", "array", lower.shape, "f")
        for labels in levels.values():
            _cost(labels, "zero_cells", "index", lower.shape)
    for name, levels in sample["lost_levels"].items():
        require(type(name) is str, "a factor has no name")
        _cost(levels, "lost_levels", "index", (None,))
    if (frequencies := sample["frequencies"]) is not None:
        _has_keys(frequencies, {*spellings.FREQUENCIES}, "frequencies")
        require(type(frequencies["is_repeated"]) is bool, "its 'frequencies' is of the wrong type")
        _cost(frequencies["labels"], "frequencies", "index", (None,))
        _cost(frequencies["counts"], "frequencies", "array", frequencies["labels"].shape, "f")
    _has_keys(conventions := sample["conventions"], {*spellings.CONVENTIONS}, "conventions")
    flags = [value for key, value in conventions.items() if key != "gaps_as_false"]
    require(_all_of(flags, bool) and _all_of(conventions["gaps_as_false"], str), "its 'conventions' is malformed")
    named = sample["extra_names"]
    require(named.keys() <= sample["extras"].keys() and _all_of([*named.values()], str), "'extra_names' is malformed")


def _state_costs(state: dict, rows: int, total: int) -> Iterator[int]:
    _has_keys(state, _STATE_KEYS, "average")
    _has_keys(state["options"], {*spellings.OPTIONS, "cv"}, "options")
    lists = {"terms": list, "variants": int, "failures": str, "param_names": str, "unscored_units": int}
    for key, kind in lists.items():
        require(_all_of(state[key], kind), f"its {key!r} is of the wrong type")
    count, width = len(state["terms"]), len(state["param_names"])
    require(len(state["variants"]) == len(state["failures"]) == count, "its lists of candidates differ in length")
    is_listed = _all_of(later := state["later_levels"], list) and all(_all_of(levels, int) for levels in later)
    require(is_listed and all(len(levels) == count for levels in later), "its 'later_levels' is of the wrong type")
    _cost(state["loss"], "loss", "loss", ())
    yield _cost(state["used"], "used", "array", (None,), "b")
    (scored,) = state["used"].shape
    require(scored <= _MOST_SCORED_PER_ROW * rows, "it scores more rows than its sample has")
    shapes = {"coef": (count, width), "leave_out": (count, scored), "own": (count,), "weights": (count,)}
    for key, shape in {**shapes, "fitted": (scored,)}.items():
        yield _cost(state[key], key, "array", shape, "f")
    if state["penalty"] is not None:
        _has_keys(state["penalty"], set(spellings.PENALTY), "penalty")
        yield _cost(state["penalty"]["prior"], "prior", "array", (count,), "f")
    for name, values in state["stats"].items():
        require(type(name) is str, "a statistic has no name")
        yield _cost(values, name, "array", (count,), "f")
    yield _cost(state["centres"], "centres", "array", (None,), "f")
    yield _cost(state["refitted"], "refitted", "array", (None, 2), "i")
    require(state["centres"].shape[0] <= width, "it has more centres than coefficients")
    require(state["refitted"].shape[0] <= count * scored, "it has more refits than candidates and rows allow")
    counts = state["by_newton"]
    require(_all_of(counts, int) and len(counts) == count, "its 'by_newton' is of the wrong type")
    require(all(0 <= units <= scored for units in counts), "it has more Newton steps than its rows allow")
    for train, test in state["scheme"] if isinstance(state["scheme"], list) else []:
        yield sum(_cost(part, "scheme", "array", (None,), "i") for part in (train, test))
        require(train.shape[0] + test.shape[0] <= scored, "a split has more rows than the sample")
    if isinstance(scheme := state["scheme"], dict) and "blocks" in scheme:
        yield from _block_costs(scheme, rows)
    require(_all_of(state["corrections"], str), "its 'corrections' is malformed")
    require(state["cov_type"] in COV_TYPES, "its kind of standard error is unknown")
    require(_all_of(state["clusters"], list) and len(state["clusters"]) <= 2, "its 'clusters' is of the wrong type")
    for name, codes, *strata in state["clusters"]:
        require(type(name) is str, "a cluster has no name")
        yield _cost(codes, "clusters", "array", (rows,), "i")
        if strata:
            require(
                len(strata) == 3 and type(strata[0]) is str and len(state["clusters"]) == 1, "its strata are malformed"
            )
            yield from (_cost(numbers, "clusters", "array", (None,), "i") for numbers in strata[1:])
    yield from _setting_costs(state["settings"], rows, total, width)


def _block_costs(scheme: dict, rows: int) -> Iterator[int]:
    _has_keys(scheme, {"blocks", "points", "buffer"}, "blocks")
    yield _cost(scheme["blocks"], "blocks", "array", (rows,), "i")
    if scheme["points"] is not None:
        yield _cost(scheme["points"], "points", "array", (rows, None), "f")
        require(1 <= scheme["points"].shape[1] <= 3, "its points have no coordinates, or more than three")


def _setting_costs(value: object, rows: int, total: int, width: int) -> Iterator[int]:
    """Whatever the family, an array may have a value for each row, by coefficient or by row."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _setting_costs(item, rows, total, width)
    elif isinstance(value, Block) and value.form == "sparse":
        require(value.shape == (total, total) and value.kind == "f", "a sparse matrix does not fit its rows")
        yield value.cost
    elif isinstance(value, Block) and value.shape[:1] == (rows,):
        yield value.cost if math.prod(value.shape[1:]) <= max(rows, width) else 0
