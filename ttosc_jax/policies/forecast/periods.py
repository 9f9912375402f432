"""Whether a history repeats itself, and after how many frames. In NumPy, since it sets a shape.

What is compared is each cell's and service's share of a frame's tasks. So a cycle in the volume
alone is none: the moving averages follow that.
"""

from typing import NamedTuple

import numpy as np

# The cycle is tried on the frames after its first turn, and needs at least so many of them.
FEWEST_TRIED = 8
# It has to remove this share of the error that the moving averages leave, and that gain has to be
# so many standard errors.
LEAST_GAIN, SURE = 0.1, 4
LEAST_TRUST = 0.05
# A multiple of the period fits about as well. The shortest that is this near the best is taken.
NEARLY = 0.8
RIVAL_DECAYS = (0, 0.5, 0.8, 1)


class Period(NamedTuple):
    frames: int
    trust: float  # from 0 to 1, the weight of the cycle's forecast beside the moving averages'
    noise: float  # the mean squared distance of a frame's roots of shares from that forecast


def find_period(history: np.ndarray) -> Period | None:
    """Of frames [F, K, M, J]. Empty ones are gaps."""
    tasks = history.sum(1, dtype=np.float32).reshape(len(history), np.prod(history.shape[2:]))
    if (busy := tasks.any(1)).sum() < 2 + FEWEST_TRIED:
        return None
    tasks, busy = (x[busy.argmax() :] for x in (tasks[:, tasks.any(0)], busy))
    # Under the root, Poisson counts of any size are about equally noisy.
    roots = np.sqrt(tasks / tasks.sum(1, keepdims=True).clip(1e-30))
    lag = _likeliest_lag(roots, busy)
    return _tried(roots, busy, lag) if lag else None


def _likeliest_lag(roots: np.ndarray, busy: np.ndarray) -> int | None:
    """At which frames are more alike than at shorter lags. Under drift alone, they never are."""
    lags = np.arange(1, len(roots) // 2 + 2)
    pairs = _lagged_products(busy[:, None])[lags]
    known = pairs > FEWEST_TRIED - 0.5
    alike = np.where(known, _lagged_products(roots)[lags] / pairs.clip(1), 0)
    excess = np.where(known, alike - np.cumsum(alike) / np.cumsum(known).clip(1), -np.inf)
    inner = excess[1:-1]
    peaks = (inner >= np.maximum(excess[:-2], excess[2:])) & (inner > 1e-6)
    if not peaks.any():
        return None
    return int(lags[1:-1][peaks & (inner >= NEARLY * inner[peaks].max())][0])


def _lagged_products(series: np.ndarray) -> np.ndarray:
    """For each lag, the sum of `series[t] @ series[t - lag]`."""
    power = (abs(np.fft.rfft(series.astype(float), 2 * len(series), 0)) ** 2).sum(1)
    return np.fft.irfft(power)


def _tried(roots: np.ndarray, busy: np.ndarray, lag: int) -> Period | None:
    """Forecast each frame by the best mix of moving averages: alone, and with the earlier turns."""
    usual, seen = _earlier_means(roots, busy, 1, lag)
    tried = busy & seen
    if tried.sum() < FEWEST_TRIED:
        return None
    # Where demand also drifts, a cycle tells more of the next change than of the next level.
    change = (usual - np.roll(usual, 1, 0)) * np.roll(tried, 1)[:, None]
    rivals = [_earlier_means(roots, busy, decay, 1)[0] for decay in RIVAL_DECAYS]

    def fitted(*guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = np.stack([x[tried] for x in guesses], -1).astype(float)
        weights = np.linalg.lstsq(columns.reshape(-1, len(guesses)), roots[tried].ravel())[0]
        return weights, ((columns @ weights - roots[tried]) ** 2).sum(1)

    without, errors = fitted(*rivals)[1], fitted(*rivals, usual, change)[1]
    # Two bursts may lie a lag apart by chance, so the best frame is left out. A sharp cycle gains
    # in few frames, so the noise of the gain is judged by the frames that lose.
    gains = np.sort(without - errors)[:-1]
    chance = np.sqrt(2 * (gains.clip(max=0) ** 2).sum())
    if gains.sum() <= max(LEAST_GAIN * without.sum(), SURE * chance, 1e-6):
        return None
    trust = np.clip(fitted(*rivals, usual)[0][-1], LEAST_TRUST, 1)
    return Period(lag, float(trust), float(np.mean((usual - roots)[tried] ** 2) * roots.shape[1]))


def _earlier_means(
    roots: np.ndarray, busy: np.ndarray, decay: float, lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each frame, the decaying mean of those a multiple of `lag` before, and whether any is."""
    sums, counts = np.zeros_like(roots), np.zeros(len(roots), np.float32)
    for before in range(len(roots) - lag):
        kept = decay if busy[before] else 1
        sums[before + lag] = kept * sums[before] + roots[before]
        counts[before + lag] = kept * counts[before] + busy[before]
    return sums / counts.clip(1e-30)[:, None], counts > 0
