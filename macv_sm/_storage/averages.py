"""Save an average as its inputs and its results, and open it again without refitting.

Results are stored by name and in the caller's row order, so that they do not depend on how a later
version lays out its arrays. ``docs/saving.md`` describes the format.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from macv_sm._checks import checks_keywords
from macv_sm._core.candidates import Candidate
from macv_sm._core.fits import Fits
from macv_sm._core.leave_out import Scored
from macv_sm._core.pipeline import Outcome, Recipe
from macv_sm._inputs.expressions import Namespace
from macv_sm._inputs.options import Options
from macv_sm._inputs.sample import Sample, arrange
from macv_sm._models.correlation.average import CorrelationAverage
from macv_sm._models.correlation.study import CorrelationStudy
from macv_sm._models.custom.average import GenericAverage
from macv_sm._models.custom.study import GenericStudy
from macv_sm._models.gee.study import GeeStudy
from macv_sm._models.glm.study import GlmStudy
from macv_sm._models.linear.study import OlsStudy
from macv_sm._models.quantile.process import QuantileProcess
from macv_sm._models.quantile.study import QuantileStudy
from macv_sm._models.spatial.average import SpatialAverage
from macv_sm._models.spatial.study import SpatialStudy
from macv_sm._models.variance.study import VarianceStudy
from macv_sm._results.model_average import ModelAverage
from macv_sm._storage import container
from macv_sm._storage.values import Decoder, Encoder
from macv_sm._storage.vetting import vet
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import quiet
from macv_sm.exceptions import StorageError

_KINDS: dict[str, tuple[Any, type[ModelAverage]]] = {
    **{study.kind: (study, ModelAverage) for study in (GeeStudy, GlmStudy, OlsStudy, QuantileStudy, VarianceStudy)},
    SpatialStudy.kind: (SpatialStudy, SpatialAverage),
    CorrelationStudy.kind: (CorrelationStudy, CorrelationAverage),
    GenericStudy.kind: (GenericStudy, GenericAverage),
}
_OPTIONS = ("candidates", "keep", "max_terms", "cv", "guard", "engine", "missing", "seed", "max_candidates")


def save(result: ModelAverage | QuantileProcess, path: str | os.PathLike[str]) -> None:
    encode = Encoder()
    averages = list(result.values()) if isinstance(result, QuantileProcess) else [result]
    sample = averages[0]._study.sample
    # First, so that the formula's functions are asked for by the names that it uses.
    names = [[name, encode(value, name)] for name, value in sample.namespace.items()]
    fields = {
        name: getattr(sample, name) for name in ("columns", "extras", "extra_names", "index", "positions", "dropped")
    }
    body = {
        "is_process": isinstance(result, QuantileProcess),
        "sample": fields,
        "averages": [_state(own) for own in averages],
    }
    container.write(path, [names, encode(body)], encode.arrays)


def _state(result: ModelAverage) -> dict[str, Any]:
    study, recipe, outcome = result._study, result._recipe, result._outcome
    fits, space, scheme = outcome.scored.fits, recipe.space, recipe.scheme
    assert fits.leave_out is not None
    return {
        "kind": study.kind,
        "settings": study.settings,
        "options": {name: getattr(study.options, name) for name in _OPTIONS},
        "scheme": [[study.order[train], study.order[test]] for train, test in scheme]
        if isinstance(scheme, list)
        else scheme,
        "loss": recipe.loss,
        "terms": [[space.names[at] for at in own.terms] if space else [] for own in outcome.scored.candidates],
        "variants": [own.variant for own in outcome.scored.candidates],
        "param_names": study.param_names,
        "centres": _centres(study),
        "coef": fits.coef,
        "failures": fits.failures,
        "stats": fits.stats,
        "doubts": fits.doubts,
        "leave_out": study.in_callers_order(fits.leave_out),
        "refitted": fits.refitted,
        "used": study.in_callers_order(outcome.used),
        "own": outcome.own,
        "excluded": outcome.excluded,
        "unscored_units": outcome.unscored_units,
        "weights": result._weights,
        "rule": result._rule,
        "gap": result._gap,
        "fitted": result.fittedvalues.to_numpy(),
    }


def _centres(study: Any) -> Any:
    """What was subtracted from each column; the stored intercept is that of the centred columns."""
    return study.prepared.design.shift if isinstance(study, FormulaStudy) else np.zeros(0)


@checks_keywords
def load(path: str | os.PathLike[str], *, namespace: Mapping[str, Any] | None = None, trust: bool = False) -> Any:
    """Open what ``save`` wrote: a :class:`ModelAverage` or a :class:`QuantileProcess`. Nothing is refitted.

    Parameters
    ----------
    path : str or path
    namespace : dict, optional
        Your own functions and objects that the average used, by name. Code is never saved; the error
        says which are needed. ``globals()`` works.
    trust : bool
        Evaluate the saved formula even if it does more than arithmetic on columns.
    """
    content, arrays = container.read(path)
    try:
        names, body = Decoder(arrays, namespace or {})(content)
        stored = body["sample"]
        with quiet():  # the user had any warnings about the data when fitting
            fields = (stored[name] for name in ("columns", "extras", "extra_names"))
            sample = arrange(*fields, Namespace(names), stored["index"], stored["positions"], stored["dropped"])  # type: ignore[call-arg]
            averages = [_restore(state, sample, trust) for state in body["averages"]]
    except StorageError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ImportError, SyntaxError) as error:
        raise container.damaged(path, error) from error
    if body["is_process"]:
        return QuantileProcess({float(own._study.settings["q"]): own for own in averages})
    return averages[0]


def _restore(state: dict[str, Any], sample: Sample, trust: bool) -> ModelAverage:
    def source(codes: Iterable[str]) -> Sample:
        if not trust:
            vet(codes, sample)
        return sample

    study_class, result_class = _KINDS[state["kind"]]
    options = Options(**state["options"], max_memory=np.inf)
    study = study_class(source, options, state["settings"])
    planned, space, strategy = study.candidate_plan()
    if space is None:
        candidates = [planned[variant] for variant in state["variants"]]
    else:
        position = {name: at for at, name in enumerate(space.names)}
        subsets = [tuple(position[name] for name in names) for names in state["terms"]]
        candidates = [
            Candidate(subset, space.columns(subset), variant) for subset, variant in zip(subsets, state["variants"])
        ]

    columns = [state["param_names"].index(name) for name in study.param_names]
    coef, centres = state["coef"][:, columns], _centres(study)
    if len(centres):
        coef[:, 0] += coef[:, : len(centres)] @ (centres - state["centres"][columns[: len(centres)]])
    leave_out = state["leave_out"].take(study.order, axis=1)
    fits = Fits(coef, state["failures"], state["stats"], leave_out, [], state["refitted"], state["doubts"])
    scheme, place = state["scheme"], np.argsort(study.order)
    if isinstance(scheme, list):
        scheme = [(place[train], place[test]) for train, test in scheme]
    recipe = Recipe(planned, space, strategy, scheme, state["loss"], options.seed, options.max_candidates, None)
    scored = Scored(candidates, fits, state["own"])
    outcome = Outcome(
        study.estimator,
        scored,
        state["loss"],
        state["used"][study.order],
        state["own"],
        state["excluded"],
        state["unscored_units"],
    )
    study.options = replace(options, max_memory=None)
    result = result_class(study, recipe, outcome, state["weights"], state["rule"], state["gap"])
    if not np.allclose(result.fittedvalues, state["fitted"], rtol=1e-6, atol=1e-6 * np.std(study.estimator.rows.y)):
        raise StorageError(
            "The saved average no longer gives the fitted values that it gave when saved. If `namespace` was "
            "passed, its functions must be the ones used in fitting."
        )
    return result
