"""Bring the content of an older format up to today's, one version at a time."""

from macv_sm._storage.container import require


def _from_1(body: dict) -> None:
    """Format 1 evaluated terms on the complete rows alone, and its results hold only if they are read so again."""
    _add(body["sample"], whole_columns={}, from_format_1=True)


def _from_2(body: dict) -> None:
    """It had only the unconditional variance, which an archived table needs to reproduce."""
    for average in body["averages"]:
        _add(average, cov_type="unconditional", clusters=[])


def _from_3(body: dict) -> None:
    """It had no lags, and dropped no row as uninformative."""
    _add(body["sample"], whole_keys={}, uninformative=[], lost_levels={})


def _from_4(body: dict) -> None:
    """It had no Newton tier."""
    for average in body["averages"]:
        _add(average, by_newton=[0] * len(average["terms"]))


def _from_5(body: dict) -> None:
    """It had no regularised weights, and no rule among the options."""
    for average in body["averages"]:
        _add(average, penalty=None)
        _add(average["options"], rule="optimal")


def _from_6(body: dict) -> None:
    """Its candidates differed on one axis at most."""
    for average in body["averages"]:
        _add(average, later_levels=[])


def _from_7(body: dict) -> None:
    """It had one sample, and so no pooled imputations."""
    _add(body, later_samples=[])


_STEPS = [_from_1, _from_2, _from_3, _from_4, _from_5, _from_6, _from_7]


def _add(part: dict, **values: object) -> None:
    require(not part.keys() & values.keys(), "it has keys of a later format")
    part.update(values)


def migrate(body: dict, version: int) -> None:
    """In place. It reads no array, so it also serves the outline."""
    for step in _STEPS[version - 1 :]:
        step(body)
