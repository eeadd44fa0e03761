"""Messages that find the likely cause of a table that was read wrongly, and give the remedy."""

import datetime
import decimal
import keyword
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from macv_sm._checks import suggestion
from macv_sm._support import Array, listing, plain, warn
from macv_sm.exceptions import DataWarning, InputError

# Digits with the dressing that spreadsheets add: signs, currency, separators, per cent.
_NUMBER_LIKE = re.compile(r"[\s(]*[-+<>\u2212]?\s*[$€£]?\s*[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?[\s%$€£)]*")
_BAND = re.compile(r"\s*\d[\d.]*\s*(-|\u2013|to)\s*\d[\d.]*\s*")
_DATE_LIKE = re.compile(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4})([ T].*)?")
_MISSING_MARKS = frozenset({".", "..", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a", "missing"})


def absent_column(frame: pd.DataFrame, name: str, user: str, hint: str = "") -> str:
    """The message for a column that is not there, with the likeliest reason. A ``hint`` replaces the nearest name."""
    message = f"{user} needs the column {name!r}, which is not in the data."
    for header in map(str, frame.columns):
        for separator in ";\t|,":
            if separator in header and name in [part.strip('"\ufeff ') for part in header.split(separator)]:
                return f"{message} The header {header!r} was not split: read the file with sep={separator!r}."
        if header == f"ï»¿{name}" or header == f"\ufeff{name}":
            return f"{message} {header!r} starts with a byte-order mark: read with encoding='utf-8-sig'."
    if sum(str(header).startswith("Unnamed: ") for header in frame.columns) > frame.shape[1] / 2:
        return f"{message} Most columns are unnamed: if a title stands above the header, use skiprows=."
    return f"{message} {hint or suggestion(name, frame.columns)}"


def needs_quoting(name: str) -> bool:
    """Whether Python would read ``name`` as anything but that name."""
    return not name.isidentifier() or keyword.iskeyword(name) or unicodedata.normalize("NFKC", name) != name


def needs_quoting_in_formula(name: str) -> bool:
    """patsy also reads these as numbers, though ``inf`` is often inflation."""
    return needs_quoting(name) or name.lower() in ("inf", "infinity", "nan")


def quoting_hint(texts: Iterable[str], columns: Iterable[Hashable]) -> str:
    """A sentence on the columns whose names stand bare in the formula ``texts`` but need Q(), or ''."""
    bare, found = re.sub(r"""Q\(\s*(['"]).*?\1\s*\)""", "Q()", " ~ ".join(texts)), []
    awkward = [name for name in columns if isinstance(name, str) and name.strip() and needs_quoting_in_formula(name)]
    outside_calls = re.findall(r"\w+", re.sub(r"\w\(.*?\)", "", bare))
    awkward = [name for name in awkward if needs_quoting(name) or name in outside_calls]  # lag(inf) is right
    for name in sorted(awkward, key=len, reverse=True):
        bare, count = re.subn(rf"""(?<![\w.'"]){re.escape(name.strip())}(?![\w.'"])""", "Q()", bare)
        found += [f"Q({name!r})"] * (count > 0 and name not in ("0", "1"))
    return f"A column's name that reads as anything else must be quoted: write {' and '.join(found)}." if found else ""


def _is_number(value: Hashable) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)


def _reads_as_float(value: str | float) -> bool:
    try:
        return bool(np.isfinite(float(value))) and str(value).isascii()
    except (TypeError, ValueError):
        return False


def are_padded_codes(values: pd.Series) -> bool:
    """Whether they are digits of one length, some with a leading zero, such as postal codes."""
    levels = values.dropna().unique()
    if not all(isinstance(level, str) and level.isdecimal() for level in levels):
        return False
    return len({len(level) for level in levels}) == 1 and any(level[:-1].startswith("0") for level in levels)


def refuse_identifier(values: pd.Series, code: str) -> None:
    """Stop an id from turning into a column for each row. A short numeric one is only excluded."""
    counts = values.value_counts()
    alone, is_text = int((counts == 1).sum()), isinstance(counts.index[0], str | bytes)
    if 2 * alone > len(values) and alone > (10 if is_text else 200):
        raise InputError(
            f"{code} looks like an id: {alone:,} of the {len(values):,} rows have a level of their own, such as "
            f"{plain(values.iloc[0])!r}. Take it out of the formula, or merge its levels."
        )


def refuse_numbers_as_text(values: pd.Series, name: str, remedy: str = "") -> None:
    """Stop a column of numbers or dates that was read as text from turning into dummies."""
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not declared and values.dtype != object:
        return
    levels = list(values.dropna().unique())
    dates = [v for v in levels if isinstance(v, datetime.date) or _DATE_LIKE.fullmatch(str(v))]
    if not declared and 2 * len(dates) > len(levels):
        raise InputError(
            f"{name!r} holds dates as text, such as {plain(dates[0])!r}. Convert it with pd.to_datetime "
            f"and then to a number, such as days since the start.{remedy}"
        )
    marks = [v for v in levels if isinstance(v, str) and v.strip().casefold() in _MISSING_MARKS]
    numeric = [v for v in levels if _is_number(v) or (isinstance(v, str) and _NUMBER_LIKE.fullmatch(v))]
    if not numeric or 2 * len(numeric) < len(levels) - len(marks):
        return
    offenders = [v for v in levels if not _reads_as_float(v)]
    if len(offenders) == len(levels) and any(_BAND.fullmatch(str(v)) for v in levels):
        return  # bands, such as <25, 25-29 and >29
    if declared and (not offenders or (not marks and len(levels) <= 12)):
        return  # categories such as 1, 2, "3 or more" were asked for by the dtype
    example = plain((offenders or levels)[0])
    if len(offenders) == 1 and not marks and not _NUMBER_LIKE.fullmatch(str(example)):
        places = np.flatnonzero(values.dropna() == offenders[0]).tolist()
        if places == [0]:
            raise InputError(
                f"{name!r} holds numbers, except for {example!r} in the first row. If that is a row of units or a "
                "second header, read the file with skiprows=[1]."
            )
        if places == [values.count() - 1]:
            raise InputError(
                f"{name!r} holds numbers, except for {example!r} in the last row. If that is a total or a note, "
                "read the file with skipfooter=1, engine='python'."
            )
    raise InputError(f"{name!r} holds numbers as text, such as {example!r}. {_conversion(offenders)}{remedy}")


def _conversion(offenders: list[str]) -> str:
    """Return the remedy for a column of numbers in which these entries do not read as numbers."""
    if not offenders:
        return "Convert it with pd.to_numeric."
    dressed = [str(entry) for entry in offenders if _NUMBER_LIKE.fullmatch(str(entry))]
    words = [entry for entry in offenders if str(entry) not in dressed]
    steps = [f"If {listing(words)} can count as missing, list that in na_values= when reading."] if words else []
    if any("," in entry for entry in dressed):
        steps.append("Read the file with decimal=',' or thousands=',', whichever the comma is.")
    if signs := "".join(sorted(set(re.sub(r"[-+\d.,eE]", "", "".join(dressed))))):
        if set(signs) & set("<>(\u2212"):  # dropping a bound or an accountant's minus would change the number
            steps.append(f"Replace the entries that have any of {signs!r} with the numbers that they stand for.")
        else:
            steps.append(
                f"Remove the signs with .str.replace({f'[{signs}]'!r}, '', regex=True), then use pd.to_numeric."
            )
    return " ".join(steps) or "Read the file with the decimal= and thousands= that it was written with."


def blame_dropped_text(values: pd.Series, rows: Array, name: str) -> None:
    """If the ``rows`` in use hold numbers as text, show the entry that caused it, though its own row was dropped."""
    used = values.iloc[rows]
    are_numbers = all(isinstance(value, str) and _reads_as_float(value) for value in used)
    if values.dtype == object and are_numbers and not are_padded_codes(used):
        refuse_numbers_as_text(values, name)


def _canonical(label: str) -> str:
    """A label without what the eye skips: case, spacing, control characters, Unicode forms, a final stop."""
    text = unicodedata.normalize("NFKC", label).casefold()
    text = "".join(letter for letter in text if letter.isprintable() and not letter.isspace())
    return text.removesuffix(".") or text


def warn_of_lookalikes(levels: Iterable[Hashable], name: str) -> None:
    """Warn of labels that differ only by case or spaces, and of ones that may mean 'missing'."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault(_canonical(level), []).append(level)
    alike = [spelling for group in spellings.values() if len(group) > 1 for spelling in group]
    marks = [group[0] for key, group in spellings.items() if key in (".", "n/a", "#n/a", "nan", "?")]
    if alike:
        merged = {other: first for first, *others in spellings.values() for other in others}
        example, rest = dict(list(merged.items())[:5]), ", and likewise the others" * (len(merged) > 5)
        warn(
            f"{name!r} has labels that differ only by case or spaces: {listing(alike)}. They count as "
            f"different; if they are the same, merge them with .astype(object).replace({example!r}){rest}.",
            DataWarning,
        )
    elif marks:
        warn(
            f"{name!r} has the label {listing(marks)}, which counts as a level. If it means missing, "
            "read the file with na_values=.",
            DataWarning,
        )
