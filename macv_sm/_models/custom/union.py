"""The model with the columns of all the user's models, where those differ in nothing else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from macv_sm._core.candidates import Candidate
from macv_sm._models.custom.adapter import ModelEquation
from macv_sm._support import Array
from macv_sm.protocols import EstimatingEquation


@dataclass(frozen=True)
class Union:
    """``sources`` has, for each of its columns, the level of a model that has it and its place there."""

    equation: ModelEquation
    candidate: Candidate
    sources: list[tuple[int, int]]

    def exog(self, of_level: Callable[[int], Array]) -> Array:
        """From the models' own columns for some rows."""
        exogs = {level: of_level(level) for level in {level for level, _ in self.sources}}
        return np.column_stack([exogs[level][:, place] for level, place in self.sources])


def union_of(
    equations: Sequence[EstimatingEquation], candidates: Sequence[Candidate], names: list[str]
) -> Union | None:
    """Its level follows those of the ``candidates``, whose columns are places among the ``names``."""
    models = [equation for equation in equations if isinstance(equation, ModelEquation)]
    if len(models) < len(equations) or not all(_alike(model, models[0]) for model in models):
        return None
    sources: dict[int, tuple[int, int]] = {}
    ends = set()  # the parameters before and after the columns', such as a dispersion
    for level, (model, candidate) in enumerate(zip(models, candidates)):
        places = model.exog_places
        ends.add((candidate.columns[: places.start], candidate.columns[places.stop :]))
        for place, column in enumerate(candidate.columns[places]):
            sources.setdefault(column, (level, place))
    if len(ends) > 1:
        return None
    before, after = ends.pop()
    columns = (*before, *sources, *after)
    equation = replace(
        models[0],
        exog=np.column_stack([models[level].exog[:, place] for level, place in sources.values()]),
        exog_names=[names[column] for column in sources],
        param_names=[names[column] for column in columns],
        formula=None,
    )
    return Union(equation, Candidate((), columns, (len(candidates),)), list(sources.values()))


def _alike(model: ModelEquation, other: ModelEquation) -> bool:
    """Whether they have the same class and the same weights, offsets and other values by row."""
    by_row = [name for own in (model, other) for name, value in own.keywords.items() if own.by_row(value)]
    return model.model_class is other.model_class and all(
        np.array_equal(model.keywords.get(name, ()), other.keywords.get(name, ())) for name in by_row
    )
