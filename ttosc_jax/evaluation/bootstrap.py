"""One score over several tasks, with intervals, after Agarwal et al. (arXiv 2108.13264).

A run's score is its mean delay over the task's lower bound. A policy's is the interquartile mean:
that of the middle half of its runs, over all tasks and seeds.
"""

from collections.abc import Mapping, Sequence

import numpy as np

RESAMPLES = 2000


def interquartile_mean(scores: np.ndarray) -> np.ndarray:
    """Along the last axis. A score at the edge of the middle half counts in part."""
    edges = np.linspace(0, 1, scores.shape[-1] + 1).clip(0.25, 0.75)
    return np.sort(scores) @ (2 * np.diff(edges))


def resampled_scores(
    delays_s: Mapping[str, Sequence[np.ndarray]], bounds_s: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """[1 + RESAMPLES] for each policy: its score, and then those of a stratified bootstrap.

    For each task, a policy has delays [seeds, episodes] and the bound [episodes]. Seeds and
    episodes are drawn within each task. All policies get the same episodes, so that differences
    between them are paired.
    """
    rng = np.random.default_rng(0)
    episodes = [_drawn(rng, len(bound_s)) for bound_s in bounds_s]
    scores = {}
    for name, tasks in delays_s.items():
        # A policy's interval does not depend on which others are on the board.
        stream, runs = np.random.default_rng([*name.encode()]), []
        for delay_s, bound_s, drawn in zip(tasks, bounds_s, episodes, strict=True):
            ratios = delay_s[:, drawn].mean(-1).T / bound_s[drawn].mean(-1, keepdims=True)
            runs.append(np.take_along_axis(ratios, _drawn(stream, len(delay_s)), 1))
        scores[name] = interquartile_mean(np.concatenate(runs, 1))
    return scores


def with_interval(resampled: np.ndarray) -> tuple[float, float, float]:
    """The estimate, and the ends of its 95 % percentile interval."""
    low, high = np.percentile(resampled[1:], [2.5, 97.5])
    return float(resampled[0]), float(low), float(high)


def _drawn(rng: np.random.Generator, count: int) -> np.ndarray:
    """[1 + RESAMPLES, count] each one once, and then draws with replacement."""
    return np.concatenate([np.arange(count)[None], rng.integers(count, size=(RESAMPLES, count))])
