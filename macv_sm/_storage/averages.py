"""A record as its inputs and its results, and back again without refitting.

Results are stored by name and in the caller's row order, so that they do not depend on how a later
version lays out its arrays. ``docs/saving.md`` describes the format.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from macv_sm._core.candidates import Candidate, Levels
from macv_sm._core.fits import Fits
from macv_sm._core.leave_out import Scored
from macv_sm._core.outcome import Outcome
from macv_sm._core.pipeline import CandidateSet, Recipe
from macv_sm._core.schemes import Folds, GivenSplits, LeaveUnitOut, Scheme
from macv_sm._fitted.predictions import predict, target_of
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.options import Options
from macv_sm._inputs.sample import Sample, arrange
from macv_sm._inputs.scope import Namespace
from macv_sm._storage import container, spellings
from macv_sm._storage.values import Decoder, Encoder
from macv_sm._storage.vetting import vet
from macv_sm._study.study import Study
from macv_sm._support import Array, quiet
from macv_sm._types import FilePath
from macv_sm.exceptions import StorageError

State: TypeAlias = dict[str, Any]
"""One average as the file holds it, by saved key."""


def save(records: Sequence[FittedAverage], path: FilePath, *, is_process: bool) -> None:
    """The ``records`` share one sample."""
    encode, sample = Encoder(), records[0].study.sample
    # First, so that the formula's functions are asked for by the names that it uses.
    names = [[name, encode(value, name)] for name, value in sample.namespace.items()]
    body = {
        "is_process": is_process,
        "sample": {key: getattr(sample, name) for key, name in spellings.SAMPLE.items()},
        "averages": [_state(record) for record in records],
    }
    container.write(path, [names, encode(body)], encode.arrays)


def _state(record: FittedAverage) -> State:
    study, recipe, outcome, fits = record.study, record.recipe, record.outcome, record.fits
    space, options = recipe.candidate_set.space, study.options
    assert fits.leave_out is not None
    return {
        "kind": study.kind,
        "settings": spellings.saved_fields(study.settings, spellings.SETTINGS),
        "options": {
            **{key: getattr(options, name) for key, name in spellings.OPTIONS.items()},
            "cv": options.cv if isinstance(options.cv, str) else None,
        },
        "scheme": _saved_scheme(recipe.scheme, study.order),
        "loss": recipe.loss,
        "terms": [[space.names[k] for k in candidate.terms] if space else [] for candidate in record.candidates],
        "variants": [_saved_levels(candidate.levels) for candidate in record.candidates],
        "param_names": study.param_names,
        "centres": study.centres,
        "coef": fits.coef,
        "failures": fits.failures,
        "stats": fits.stats,
        "doubts": fits.doubts,
        "leave_out": study.in_callers_order(fits.leave_out),
        "refitted": fits.refitted,
        "used": study.in_callers_order(outcome.used),
        "own": outcome.candidate_criteria,
        "excluded": outcome.excluded,
        "unscored_units": outcome.unscored_units,
        "weights": record.weights,
        "rule": record.rule,
        "gap": record.gap,
        "fitted": predict(record, target_of(record)).to_numpy(),
    }


def _saved_levels(levels: Levels) -> int:
    """The level on the first axis."""
    if any(levels[1:]):
        raise StorageError("The file format has no place for candidates that differ on a second axis.")
    return levels[0] if levels else 0


def _saved_scheme(scheme: Scheme, order: Array) -> str | int | list[list[Array]]:
    if isinstance(scheme, LeaveUnitOut):
        return "exact" if scheme.is_exact else "seal" if scheme.guard else "plain"
    if isinstance(scheme, Folds):
        return scheme.count
    if isinstance(scheme, GivenSplits):
        return [[order[train], order[test]] for train, test in scheme.given]
    raise StorageError(f"The file format has no place for the scheme {scheme.describe()!r}.")


def _restored_scheme(saved: str | int | list[list[Array]], study: Study) -> Scheme:
    if isinstance(saved, str):
        return (
            LeaveUnitOut("exact") if saved == "exact" else LeaveUnitOut("seal", {"seal": True, "plain": False}[saved])
        )
    if isinstance(saved, int):
        return Folds(saved, study.options.seed)
    place = np.argsort(study.order)
    return GivenSplits([(place[train], place[test]) for train, test in saved], study.options.seed)


def restore(
    path: FilePath, studies: Mapping[str, type[Study]], namespace: Mapping[str, Any], trust: bool
) -> tuple[list[FittedAverage], bool]:
    """The file's records, and whether they form a quantile process. ``studies`` has a class for each kind."""
    content, arrays = container.read(path)
    try:
        names, body = Decoder(arrays, namespace)(content)
        with quiet():  # the user had any warnings about the data when fitting
            sample = arrange(**spellings.python_fields(body["sample"], spellings.SAMPLE), namespace=Namespace(names))
            records = [
                _record(state, _study(state, studies[state["kind"]], sample, trust)) for state in body["averages"]
            ]
        return records, body["is_process"]
    except StorageError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ImportError, SyntaxError) as error:
        raise container.damaged(path, error) from error


def _study(state: State, study_class: type[Study], sample: Sample, trust: bool) -> Study:
    def source(codes: Iterable[str]) -> Sample:
        if not trust:
            vet(codes, sample)
        return sample

    stored = dict(state["options"])
    cv = stored.pop("cv") or ()  # folds and splits are in the scheme
    options = Options(**spellings.python_fields(stored, spellings.OPTIONS), cv=cv, max_memory=np.inf)
    settings = study_class.settings_class(**spellings.python_fields(state["settings"], spellings.SETTINGS))
    return study_class(source, options, settings)


def _candidates(state: State, study: Study, planned: CandidateSet) -> list[Candidate]:
    if (space := planned.space) is None:
        assert planned.candidates is not None
        return [planned.candidates[level] for level in state["variants"]]
    position, axes = {name: k for k, name in enumerate(space.names)}, len(study.estimator.axes)
    subsets = [tuple(position[name] for name in names) for names in state["terms"]]
    return [
        Candidate(subset, space.columns(subset), (level, *[0] * axes)[:axes])
        for subset, level in zip(subsets, state["variants"])
    ]


def _record(state: State, study: Study) -> FittedAverage:
    planned, loss, criteria = study.candidate_set(), state["loss"], state["own"]
    columns = [state["param_names"].index(name) for name in study.param_names]
    coef, centres = state["coef"][:, columns], study.centres
    if len(centres):  # the stored intercept is that of the columns as they were centred then
        coef[:, 0] += coef[:, : len(centres)] @ (centres - state["centres"][columns[: len(centres)]])
    leave_out = state["leave_out"].take(study.order, axis=1)
    fits = Fits(coef, state["failures"], state["stats"], leave_out, [], state["refitted"], state["doubts"])
    scored, used = Scored(_candidates(state, study, planned), fits, criteria), state["used"][study.order]
    outcome = Outcome(study.estimator, scored, loss, used, criteria, state["excluded"], state["unscored_units"])
    recipe = Recipe(planned, _restored_scheme(state["scheme"], study), loss, study.options.max_candidates, None)
    record = FittedAverage(study, recipe, outcome, state["weights"], state["rule"], state["gap"])
    fitted, spread = predict(record, target_of(record)), np.std(study.estimator.rows.y)
    if not np.allclose(fitted, state["fitted"], rtol=1e-6, atol=1e-6 * spread):
        raise StorageError(
            "The saved average no longer gives the fitted values that it gave when saved. If `namespace` was "
            "passed, its functions must be the ones used in fitting."
        )
    return record
