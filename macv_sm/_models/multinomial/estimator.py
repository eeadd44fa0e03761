"""Multinomial logit candidates. The coefficients are one set for each level beside the base, in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._engine.likelihood.products import stretches
from macv_sm._families.categories import CategoryEstimator
from macv_sm._models.multinomial.compiled import multinomial
from macv_sm._models.multinomial.likelihood import Multinomial, softmax
from macv_sm._support import Array


@dataclass(frozen=True)
class MultinomialEstimator(CategoryEstimator):
    @property
    def extra_names(self) -> list[str]:
        return [f"{level}:{column}" for level in range(2, self.count) for column in range(self.full_width)]

    @property
    def companions(self) -> list[dict[int, int]]:
        width = self.full_width
        return [{column: level * width + column for column in range(width)} for level in range(1, self.count - 1)]

    @property
    def spreads(self) -> Array:
        return np.tile(super().spreads, self.count - 1)

    def width_of(self, candidate: Candidate) -> int:
        return (self.count - 1) * len(candidate.columns)

    def likelihood(self, candidate: Candidate) -> Multinomial:
        return multinomial(self.codes, self.count)

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        others, log_total = softmax(coef.reshape(len(coef), self.count - 1, self.full_width) @ self.rows.x.T)
        return np.concatenate([np.exp(-log_total)[:, None], others], axis=1)

    def gradient(self, candidate: Candidate, coef: Array, weights: Array) -> Array:
        """The slope of level c's probability in the coefficients of level k is p_c (1[c = k] - p_k) x."""
        p, x = self.predict([candidate], coef[None])[0], self.rows.x
        weighted, found = weights * p, np.zeros((self.count, len(coef)))
        for part in stretches(len(x), len(coef)):
            found -= weighted[:, part] @ (p[1:, None, part] * x[part].T).reshape(len(coef), -1).T
        np.einsum("kkj->kj", found[1:].reshape(self.count - 1, self.count - 1, -1))[:] += weighted[1:] @ x
        return found
