"""A record as its inputs and its results, and back again without refitting.

Results are stored by name and in the caller's row order, so that they do not depend on how a later
version lays out its arrays. ``docs/file-format.md`` describes the format.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.fits import Fits
from macv_sm._core.leave_out import Scored
from macv_sm._core.matrix import LeaveOutMatrix
from macv_sm._core.memory import memory_limit
from macv_sm._core.pipeline import CandidateSet, Recipe
from macv_sm._core.schemes.blocks import Blocks, Neighbours, Points
from macv_sm._core.schemes.scheme import Folds, GivenSplits, LeaveUnitOut, Rolling, Scheme
from macv_sm._core.schemes.stretches import Stretches
from macv_sm._core.strata import Strata
from macv_sm._fitted.predictions import scored_fit
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.cv.splits import RollingOrigin
from macv_sm._inputs.formula.learnt import Conventions
from macv_sm._inputs.formula.scope import Namespace
from macv_sm._inputs.options import read_options
from macv_sm._inputs.sample.clusters import Clustering, Errors
from macv_sm._inputs.sample.sample import Sample, Uninformative, arrange
from macv_sm._inputs.sample.zeros import ZeroCells
from macv_sm._inputs.tables.frequencies import Frequencies
from macv_sm._process import quiet
from macv_sm._storage import container, migrations, spellings
from macv_sm._storage.container import require
from macv_sm._storage.untrusted import extent, ranges
from macv_sm._storage.untrusted.archive import Archive
from macv_sm._storage.untrusted.layout import check_layout
from macv_sm._storage.untrusted.objects import OwnCode
from macv_sm._storage.untrusted.vetting import vet
from macv_sm._storage.values import Decoder, Encoder
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.study import Study
from macv_sm._support import Array
from macv_sm._types import FilePath
from macv_sm._weights.regularized import Penalty
from macv_sm.exceptions import StorageError

State: TypeAlias = dict[str, Any]
"""One average as the file holds it, by saved key."""

Holds: TypeAlias = Literal["average", "process", "pool", "effects"]
SavedScheme: TypeAlias = str | int | list[list[Array]] | dict[str, Any]


def save(records: Sequence[FittedAverage], path: FilePath, holds: Holds, effects: Sequence[State] = ()) -> None:
    """The ``records`` of a process share one sample. ``effects`` has the states of any that rest on the records."""
    encode = Encoder()
    samples = [record.study.sample.for_sharing() for record in (records[:1] if holds == "process" else records)]
    # First, so that the formula's functions are asked for by the names that it uses.
    names = [[name, encode(value, name)] for name, value in samples[0].namespace.items()]
    body = {
        "is_process": holds == "process",
        "sample": _saved_sample(samples[0]),
        "later_samples": [[list(map(list, sample.namespace.items())), _saved_sample(sample)] for sample in samples[1:]],
        "averages": [_state(record) for record in records],
        "effects": list(effects),
    }
    container.write(path, [names, encode(body)], encode.arrays)


def _saved_sample(sample: Sample) -> State:
    return {
        **{key: getattr(sample, name) for key, name in spellings.SAMPLE.items()},
        **{key: True for key, name in spellings.FLAGS.items() if getattr(sample, name)},
        "uninformative": [list(dropped) for dropped in sample.uninformative],
        "conventions": spellings.saved_fields(sample.conventions, spellings.CONVENTIONS),
        "zero_cells": [list(cells) for cells in sample.zero_cells],
        "frequencies": sample.frequencies and spellings.saved_fields(sample.frequencies, spellings.FREQUENCIES),
    }


def _state(record: FittedAverage) -> State:
    study, recipe, matrix, fits = record.study, record.recipe, record.matrix, record.fits
    space, options = recipe.candidate_set.space, study.options
    assert fits.leave_out is not None
    return {
        "kind": study.kind,
        "settings": spellings.saved_fields(study.settings, spellings.SETTINGS),
        "options": {
            **{key: getattr(options, name) for key, name in spellings.OPTIONS.items()},
            "cv": str(options.cv) if isinstance(options.cv, str) else None,
        },
        "scheme": _saved_scheme(recipe.scheme, study.order),
        "loss": recipe.loss,
        "terms": [[space.names[k] for k in candidate.terms] if space else [] for candidate in record.candidates],
        "variants": [(*candidate.levels, 0)[0] for candidate in record.candidates],
        "later_levels": [list(axis) for axis in zip(*(candidate.levels[1:] for candidate in record.candidates))],
        "param_names": study.coef_names,
        "centres": study.centres,
        "coef": fits.coef,
        "failures": fits.failures,
        "stats": fits.stats,
        "doubts": fits.doubts,
        "leave_out": study.in_callers_order(fits.leave_out),
        "refitted": fits.refitted,
        "by_newton": fits.by_newton.tolist(),
        "used": study.in_callers_order(matrix.used),
        "own": matrix.candidate_criteria,
        "excluded": matrix.excluded,
        "unscored_units": matrix.unscored_units,
        "weights": record.weights,
        "rule": record.rule,
        "gap": record.gap,
        "penalty": record.penalty and spellings.saved_fields(record.penalty, spellings.PENALTY),
        "cov_type": record.errors.cov_type,
        "clusters": list(map(_saved_clustering, record.errors.clusters)),
        "fitted": scored_fit(record),
        "corrections": list(record.corrections),
    }


def _saved_clustering(clustering: Clustering) -> list[object]:
    strata = clustering.strata
    return [clustering.name, clustering.codes, *([strata.name, strata.of_cluster, strata.sizes] if strata else [])]


def _saved_scheme(scheme: Scheme, order: Array) -> SavedScheme:
    if isinstance(scheme, LeaveUnitOut):
        return "exact" if scheme.is_exact else "seal" if scheme.guard else "plain"
    if isinstance(scheme, Folds):
        return scheme.count
    if isinstance(scheme, Rolling):
        return spellings.saved_fields(scheme, spellings.ROLLING)
    if isinstance(scheme, Stretches):
        return {key: getattr(scheme, name) for key, name in spellings.STRETCHES.items()}
    if isinstance(scheme, Blocks):
        place = np.argsort(order)
        points = scheme.geography.coordinates[place] if isinstance(scheme.geography, Points) else None
        return {"blocks": scheme.of_row[place], "points": points, "buffer": scheme.buffer}
    if isinstance(scheme, GivenSplits):
        return [[order[train], order[test]] for train, test in scheme.given]
    raise StorageError(f"The file format has no place for the scheme {scheme.describe()!r}.")


def _restored_scheme(saved: SavedScheme, study: Study) -> Scheme:
    if isinstance(saved, str):
        return (
            LeaveUnitOut("exact") if saved == "exact" else LeaveUnitOut("seal", {"seal": True, "plain": False}[saved])
        )
    if isinstance(saved, int):
        return Folds(saved, study.options.seed)
    if isinstance(saved, dict) and "blocks" in saved:
        geography: Points | Neighbours
        if saved["points"] is not None:
            geography = Points(saved["points"][study.order])
        else:
            require((links := study.neighbours()) is not None, "its blocks have neither points nor neighbours")
            geography = Neighbours(links)
        return Blocks(geography, saved["blocks"][study.order], saved["buffer"])
    if isinstance(saved, dict) and "stretches" in saved:
        require(isinstance(study, FormulaStudy) and study.sample.is_series, "its stretches are not those of a series")
        sizes = spellings.python_fields(saved, spellings.STRETCHES)
        return Stretches(**sizes, columns=cast(FormulaStudy, study).columns_to_fit())
    if isinstance(saved, dict):
        return study.rolling(RollingOrigin(**spellings.python_fields(saved, spellings.ROLLING)))
    require(all(len(rows) for split in saved for rows in split) and saved, "a split is empty")
    require(all((rows >= 0).all() for split in saved for rows in split), "a split has a negative row")
    place = np.argsort(study.order)
    return study.given_splits([(place[train], place[test]) for train, test in saved])


class Restored(NamedTuple):
    """``is_verified`` says that a checksum agreed.

    If the file is in an earlier format, ``migrated_from`` has for each record the format of the release that fitted it.
    """

    records: list[FittedAverage]
    holds: Holds
    is_verified: bool
    migrated_from: list[int | None]
    effects: list[State]


def restore(path: FilePath, studies: Mapping[str, type[Study]], namespace: Mapping[str, Any], trust: bool) -> Restored:
    """``studies`` has a class for each kind."""
    # Quietly, as the user had any warnings about the data when fitting.
    with open(path, "rb") as stream, container.reporting_damage(path), quiet():
        archive, own_code = Archive(stream, path, trust), OwnCode(namespace, trust)
        own_code.ask_for(check_layout(archive, trust))
        names, body = Decoder(archive, own_code)(archive.content)
        origins = migrations.migrate(body, archive.version)
        if trust:  # no limit stands between damage and its evaluation
            archive.verify()
        samples = [
            _sample(stored, Namespace(scope)) for scope, stored in [(names, body["sample"]), *body["later_samples"]]
        ]
        records = []
        for state, sample, origin in zip(body["averages"], itertools.cycle(samples), origins):
            if state["kind"] not in studies:
                raise StorageError(f"The file holds a kind of model that this version lacks, {state['kind']!r:.40}.")
            study = _study(state, studies[state["kind"]], sample, archive, own_code, is_migrated=origin is not None)
            if origin == 1:
                migrations.add_merged_columns(state, study)
            records.append(_record(state, study))
        holds: Holds = "pool" if body["later_samples"] else "process" if body["is_process"] else "average"
        return Restored(
            records, "effects" if body["effects"] else holds, archive.has_checksum, origins, body["effects"]
        )


def _sample(saved: State, namespace: Namespace) -> Sample:
    stored = spellings.python_fields(saved, {**spellings.SAMPLE, **spellings.FLAGS})
    stored["uninformative"] = tuple(Uninformative(*entry) for entry in stored["uninformative"])
    stored["zero_cells"] = tuple(ZeroCells(*cells) for cells in stored["zero_cells"])
    stored["conventions"] = Conventions(**spellings.python_fields(stored["conventions"], spellings.CONVENTIONS))
    if stored["frequencies"] is not None:
        stored["frequencies"] = Frequencies(**spellings.python_fields(stored["frequencies"], spellings.FREQUENCIES))
    rows = {name: stored.pop(name) for name in ("columns", "extras", "extra_names", "index", "positions", "dropped")}
    sample = replace(arrange(**rows, namespace=namespace), **stored)
    if sample.clusters_are_units:
        require("cluster" in sample.extras and not sample.has_subjects, "its units are not its clusters")
        sample = sample.by_clusters()
    ranges.check_sample(sample)
    return sample


def _study(
    state: State, study_class: type[Study], sample: Sample, archive: Archive, own_code: OwnCode, is_migrated: bool
) -> Study:
    def source(codes: Iterable[str]) -> Sample:
        codes = list(codes)
        require(all(set(cells.codes) <= set(codes) for cells in sample.zero_cells), "its zeros are of other terms")
        if not own_code.trust:
            extent.check_columns(state, vet(codes, sample, own_code))
        archive.verify()  # after the vetting, as code that was slipped in is the more useful news
        return migrations.with_conventions(sample, codes) if is_migrated else sample

    stored = dict(state["options"])
    cv = stored.pop("cv") or ()  # folds and splits are in the scheme
    options = read_options({**spellings.python_fields(stored, spellings.OPTIONS), "cv": cv})
    settings = study_class.settings_class(**spellings.python_fields(state["settings"], spellings.SETTINGS))
    if not own_code.trust:
        extent.check_settings(state, list(sample.columns))
    # Planning stops at the limit, so it lists few more candidates than the file has results for.
    limit = min(options.max_candidates, extent.most_candidates(state))
    with memory_limit(np.inf):  # what was fitted must open
        study = study_class(source, replace(options, max_candidates=limit), settings)
    study.options = replace(study.options, max_candidates=options.max_candidates)
    return study


def _candidates(state: State, study: Study, planned: CandidateSet) -> list[Candidate]:
    if (space := planned.space) is None:
        assert planned.candidates is not None
        require(sorted(state["variants"]) == list(range(len(planned.candidates))), "its candidates are not its models")
        return [planned.candidates[level] for level in state["variants"]]
    position, axes = {name: k for k, name in enumerate(space.names)}, len(study.estimator.axes)
    subsets = [tuple(position[name] for name in names) for names in state["terms"]]
    return [
        Candidate(subset, space.columns(subset), (*levels, *[0] * axes)[:axes])
        for subset, *levels in zip(subsets, state["variants"], *state["later_levels"])
    ]


def _record(state: State, study: Study) -> FittedAverage:
    planned, loss, criteria = study.candidate_set(), state["loss"], state["own"]
    require(len(state["used"]) == len(study.order), "its results are for other rows than its sample")
    place = {name: column for column, name in enumerate(state["param_names"])}
    require(place.keys() >= set(study.coef_names), "its coefficients are not those of its formula")
    is_unmoved = state["param_names"] == study.coef_names  # two parameters may have one name
    columns = list(range(len(study.coef_names))) if is_unmoved else [place[name] for name in study.coef_names]
    coef, centres = state["coef"][:, columns], study.centres
    if len(centres):  # the stored intercept is that of the columns as they were centred then
        coef = study.uncentred(coef, state["centres"][columns[: len(centres)]] - centres)
    leave_out = state["leave_out"].take(study.order, axis=1)
    fits = Fits(coef, state["failures"], state["stats"], leave_out, [], state["refitted"], state["doubts"])
    fits.by_newton[:] = state["by_newton"]
    scored, used = Scored(_candidates(state, study, planned), fits, criteria), state["used"][study.order]
    matrix = LeaveOutMatrix(study.estimator, scored, loss, used, criteria, state["excluded"], state["unscored_units"])
    recipe = Recipe(planned, _restored_scheme(state["scheme"], study), loss, study.options.max_candidates, None)
    clusters = (Clustering(name, codes, Strata(*rest) if rest else None) for name, codes, *rest in state["clusters"])
    errors = Errors(state["cov_type"], tuple(clusters))
    penalty = (
        None if state["penalty"] is None else Penalty(**spellings.python_fields(state["penalty"], spellings.PENALTY))
    )
    corrections = tuple(state["corrections"])
    record = FittedAverage(
        study, recipe, matrix, state["weights"], state["rule"], state["gap"], errors, penalty, corrections
    )
    ranges.check_record(record)
    fitted, spread = scored_fit(record), study.estimator.rows.spread
    if not np.allclose(fitted, state["fitted"], rtol=1e-6, atol=1e-6 * spread):
        raise StorageError(
            "The saved average no longer gives the fitted values that it gave when saved. If `namespace` was "
            "passed, its functions must be the ones used in fitting."
        )
    return record
