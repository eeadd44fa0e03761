"""A logit given the number of events in each level: the rows' probabilities, and the conditional likelihood."""

from typing import NamedTuple

import numpy as np

from macv_sm._support import Array, slices

_BLOCK_ELEMENTS, _CENTRING_STEPS = 1 << 20, 4


class _Block(NamedTuple):
    """Levels of like size. ``rows`` is (trials, levels), with -1 for padding, and ``events`` counts the rarer outcome,
    whose log odds are ``signs`` times the event's."""

    rows: Array
    events: Array
    signs: Array


class Conditioning:
    """The probability of an event in each row of a logit, given the number s of events in its level.

    Given s, the level's effect drops out of the likelihood (Chamberlain, 1980). With p_t the rows' probabilities at any
    value of the effect, let F_t(k) be that of k events before row t, and G_t(k) that of the other s - k from row t on.
    They follow from the recursion of Gail, Lubin and Rubinstein (1981), run forwards and backwards:

        F_(t+1)(k) = (1 - p_t) F_t(k) + p_t F_t(k - 1),    G_t(k) = (1 - p_t) G_(t+1)(k) + p_t G_(t+1)(k + 1).

    Row t then has the probability p_t sum_k F_t(k) G_(t+1)(k + 1) / G_0(0), with which the ordinary score is the
    conditional one. The mask ``chosen`` holds whole levels, and a row counts as its ``trials``.
    """

    def __init__(self, levels: Array, y: Array, trials: Array, chosen: Array) -> None:
        self.trials, self.chosen = trials, chosen
        in_order = np.flatnonzero(chosen)[np.argsort(levels[chosen], kind="stable")]
        rows = np.repeat(in_order, np.rint(trials[in_order]).astype(int))
        sizes, events = np.bincount(levels[rows]), np.rint(np.bincount(levels[rows], y[rows])).astype(int)
        starts, signs = np.cumsum(sizes) - sizes, np.where(2 * events > sizes, -1, 1)
        rarer, bands = np.minimum(events, sizes - events), np.ceil(2 * np.log2(np.maximum(sizes, 1)))
        self.blocks = []
        for band in np.unique(bands[sizes > 0]).tolist():
            alike = np.flatnonzero((bands == band) & (sizes > 0))
            places = np.arange(sizes[alike].max())[:, None]
            for part in np.array_split(
                alike, -(-len(alike) * len(places) * (rarer[alike].max() + 2) // _BLOCK_ELEMENTS)
            ):
                members = np.where(places < sizes[part], rows.take(starts[part] + places, mode="clip"), -1)
                self.blocks.append(_Block(members, rarer[part], signs[part]))

    def chances(self, eta: Array) -> Array:
        """Return the conditional probabilities of the chosen rows, and the unconditional ones of the others.

        The levels' effects in ``eta`` must be near their estimates, or the recursion may underflow.
        """
        from scipy.special import expit

        totals = np.zeros(len(eta))
        for rows, events, signs in self.blocks:
            is_real = rows >= 0
            of_rarer = _given_the_number(np.where(is_real, signs * eta[rows], -np.inf), events)[0]
            totals += np.bincount(rows[is_real], np.where(signs > 0, of_rarer, 1 - of_rarer)[is_real], len(eta))
        return np.where(self.chosen, totals / self.trials, expit(eta))

    def fill(self, eta: Array, chances: Array, log_totals: Array | None = None) -> None:
        """Write the chosen rows' probabilities for (problems, rows) predictors without effects, of one trial each.

        Each row of ``log_totals`` gets the logarithm of its level's sum of exp(sum eta) over all choices of its events.
        """
        for rows, events, signs in self.blocks:
            places, levels = np.nonzero(rows >= 0)
            for part in slices(len(eta), max(1, _BLOCK_ELEMENTS // (rows.size * (events.max() + 2)))):
                given = eta[part].T[rows].swapaxes(1, 2)
                log_odds, effects = _centred(np.where(rows[:, None] >= 0, signs * given, -np.inf), events)
                of_rarer, of_number = _given_the_number(log_odds, events)
                chances[part, rows[places, levels]] = np.where(signs > 0, of_rarer, 1 - of_rarer)[places, :, levels].T
                if log_totals is not None:
                    total = np.log(of_number) + np.logaddexp(0, log_odds).sum(axis=0) - events * effects
                    total += (signs < 0) * given.sum(axis=0, where=rows[:, None] >= 0)
                    log_totals[part, rows[places, levels]] = total[:, levels]


def _centred(log_odds: Array, events: Array) -> tuple[Array, Array]:
    """Add effects at which about so many ``events`` are expected, and return them too. The first axis has the rows.

    The search starts where the likeliest choice of events has a probability of at least 2^-rows.
    """
    from scipy.special import expit

    ordered, levels = -np.sort(-log_odds, axis=0), np.arange(len(events))
    effects, sizes = -(ordered[events - 1, :, levels] + ordered[events, :, levels]).T / 2, np.isfinite(log_odds).sum(0)
    for _ in range(_CENTRING_STEPS * (len(log_odds) > 100)):
        expected = expit(log_odds + effects).sum(axis=0)
        effects += np.log(events / expected * (sizes - expected) / (sizes - events))
    return log_odds + effects, effects


def _given_the_number(log_odds: Array, events: Array) -> tuple[Array, Array]:
    """Return the rows' probabilities, and those of the levels' ``events``. ``log_odds`` is (rows, ..., levels)."""
    from scipy.special import expit

    p, q, most = expit(log_odds), expit(-log_odds), events.max()
    before = np.zeros((len(p), most + 1, *p.shape[1:]))
    before[0, 0] = 1.0
    for t in range(len(p) - 1):
        before[t + 1] = q[t] * before[t]
        before[t + 1, 1:] += p[t] * before[t, :-1]
    after, found = 1.0 * np.equal.outer(np.arange(most + 2), np.broadcast_to(events, p.shape[1:])), np.empty(p.shape)
    for t in reversed(range(len(p))):
        found[t] = p[t] * np.einsum("k...,k...->...", before[t], after[1:])
        after[:-1] = q[t] * after[:-1] + p[t] * after[1:]
    return found / after[0], after[0]
