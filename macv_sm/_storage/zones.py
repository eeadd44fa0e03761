"""Time zones as a name in the IANA database or an offset in seconds. pandas would also open a path given as one."""

import datetime
import re

from macv_sm.exceptions import StorageError

_NAME = re.compile(r"[A-Za-z][\w+-]*(/[\w+-]+){0,2}|(UTC)?[-+]\d\d:\d\d")


def is_zone_name(text: object) -> bool:
    return isinstance(text, str) and bool(_NAME.fullmatch(text)) and not text.startswith("dateutil")


def saved_zone(zone: datetime.tzinfo) -> str | int:
    # zoneinfo, pytz and dateutil each keep the name in their own way.
    path = re.search(r"""^tzfile\(['"](?:.*zoneinfo/)?(.+)['"]\)""", repr(zone))
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or (path and path[1])
    if is_zone_name(name):
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise StorageError(f"The time zone {zone!r} has no name to save. Convert to one such as 'Europe/Paris'.")
    return int(offset.total_seconds())


def restored_zone(saved: str | int) -> str | datetime.tzinfo:
    if isinstance(saved, int):
        return datetime.timezone(datetime.timedelta(seconds=saved))
    if not is_zone_name(saved):
        raise ValueError(f"{saved!r} is not a time zone")
    return saved
