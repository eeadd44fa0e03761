"""Whatever a release offered is still there. Additions pass; a removal, a rename or a new order does not."""

import copy
import inspect
import json
import re
import typing

import pytest

import macv_sm as macv
from tests.released import interface

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(interface.RECORDS.glob("*.json"))}
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
BEFORE_THE_CHANGES = ("0.1.0", "0.2.0")
# The changelog gives the upgrade step for each.
ANNOUNCED = [
    "macv_sm.average: engine is gone",
    "macv_sm.exceptions.SolverWarning: it is gone",
    *(
        f"macv_sm.sklearn.ModelAverage{kind}.fit: the positional order was ['X', 'y', 'groups']"
        for kind in ("Classifier", "Regressor")
    ),
]


def parameter_breaks(old, new):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    if positional(new)[: len(positional(old))] != positional(old):
        yield f"the positional order was {positional(old)}"
    now, before = ({name: (kind, default) for name, kind, default in parameters} for parameters in (new, old))
    for name, (kind, default) in before.items():
        if kind in VARIADIC:
            if kind not in [kind for kind, _ in now.values()]:
                yield f"*{name} is gone"
        elif name not in now or now[name][0] == "POSITIONAL_ONLY":
            yield f"{name} is gone"
        elif default is not None and now[name][1] != default:
            yield f"the default of {name} was {default}"
    for name, (kind, default) in now.items():
        if name not in before and default is None and kind not in VARIADIC:
            yield f"{name} is new and has no default"


def axis_breaks(old, new):
    remaining = iter(new["labels"])
    if old["names"] != new["names"] or not all(label in remaining for label in old["labels"]):
        yield f"{old} became {new}"


def breaks(old, new):
    found = []
    for name, parts in old.items():
        for part, value in parts.items():
            now = new.get(name, {}).get(part)
            if now is None:
                problems = ["it is gone"]
            elif part == "parameters":
                problems = parameter_breaks(value, now)
            elif part == "index" and parts["type"] == "Summary":  # two lists side by side, which grow separately
                problems = [f"{label} is gone" for label in value["labels"] if label not in now["labels"]]
            elif part in ("index", "columns"):
                problems = axis_breaks(value, now)
            else:
                kept = set(value) <= set(now) if part == "bases" else value == now
                problems = [] if kept else [f"its {part} was {value}"]
            found += [f"{name}: {problem}" for problem in problems]
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_and_signatures(release):
    assert sorted(breaks(RELEASES[release]["names"], interface.names())) == ANNOUNCED * (release in BEFORE_THE_CHANGES)


@pytest.mark.parametrize(
    ("release", "group"), [(release, group) for release in RELEASES for group in RELEASES[release] if group != "names"]
)
def test_released_tables(release, group):
    released = RELEASES[release][group]
    if release in BEFORE_THE_CHANGES:
        released = {name: with_tests_apart(parts) for name, parts in released.items()}
    assert breaks(released, interface.tables(group)) == []


def with_tests_apart(parts):
    """As the changelog says, a summary's tests and bounds have a table of their own, and a regret is so named."""
    if parts["type"] != "Summary":
        return parts
    labels = "\t".join(parts["columns"]["labels"]).replace("Loss less the best candidate's", "Regret")
    labels = re.sub(
        r"z\tP>\|z\|(\t\[0.025\t0.975\])(\tweight)?", lambda found: f"{found[2] or ''}\tp-value{found[1]}", labels
    )
    return parts | {"columns": {"names": [], "labels": list(filter(None, labels.split("\t")))}}


def parameters(now):
    return now["macv_sm.gee_average"]["parameters"]


def columns(now):
    return now["gee.to_frame()"]["columns"]["labels"]


@pytest.mark.parametrize(
    ("change", "allowed"),
    [
        (lambda now: now.pop("macv_sm.ModelAverage.resid"), False),
        (lambda now: now["macv_sm.exceptions.FitError"]["bases"].remove("ValueError"), False),
        (lambda now: parameters(now).pop(), False),
        (lambda now: parameters(now).insert(1, parameters(now).pop(2)), False),
        (lambda now: parameters(now)[3].__setitem__(2, "'binomial'"), False),
        (lambda now: parameters(now).append(["cluster", "KEYWORD_ONLY", None]), False),
        (lambda now: columns(now).__setitem__(2, "t"), False),
        (lambda now: columns(now).reverse(), False),
        (lambda now: parameters(now).append(["cluster", "KEYWORD_ONLY", "None"]), True),
        (lambda now: columns(now).insert(3, "df"), True),
        (lambda now: now.update({"macv_sm.pool": {"parameters": []}}), True),
    ],
)
def test_the_comparison_allows_only_additions(change, allowed):
    released = {**RELEASES["0.1.0"]["names"], **RELEASES["0.1.0"]["gee"]}
    now = copy.deepcopy(released)
    change(now)
    assert (breaks(released, now) == []) == allowed


@pytest.mark.parametrize("name", [name for name in macv.__all__ if inspect.isfunction(getattr(macv, name))])
def test_annotations_can_be_evaluated(name):
    function = getattr(macv, name)
    assert typing.get_type_hints(function).keys() == {*inspect.signature(function).parameters, "return"}
