"""Bin a request log into slots, cells and services.

Which names are the busiest is known only at the end. So the rows wait as numbers in a temporary
file, and memory follows the binned log, not the number of rows.
"""

import dataclasses
import itertools
import tempfile
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from ttosc_jax.config.inputs import Log
from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.errors import InputError
from ttosc_jax.support.labels import label

MAX_ENTRIES = 2**29  # slots x cells x services
ROWS_AT_ONCE = 2**20
SPILL_BYTES = 2**26


@dataclasses.dataclass(frozen=True)
class Trace:
    """A binned log. Gaps of a frame or longer are cut out, which leaves stretches."""

    counts: np.ndarray  # [slots, M, J]
    stretches: np.ndarray  # the first slot of each stretch, then the number of slots
    cells: tuple[str, ...]
    services: tuple[str, ...]
    dropped: dict[str, int]  # requests, by reason; a row that cannot be read counts as one
    starts_s: tuple[float, ...] = ()  # when each stretch begins, in Unix time; older runs lack it
    # Known only while the log itself is at hand, and not from a run folder:
    files: tuple[dict[str, Any], ...] = ()  # how each was read
    kept_rows: int | None = None
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)  # files, with the cause
    other_services: tuple[str, ...] = ()  # the busiest few of those that were dropped

    @property
    def by_path(self) -> bool:
        """Whether any file's services are the first segments of its paths."""
        return any(facts["by_path"] for facts in self.files)

    def times_s(self, slot_seconds: float) -> np.ndarray:
        """When each slot begins. It needs `starts_s`."""
        stretches = zip(self.starts_s, np.diff(self.stretches), strict=True)
        return np.concatenate([first + slot_seconds * np.arange(n) for first, n in stretches])

    def frames_before(
        self, ends: Any, frames: int, room: int, slots: int, slot_seconds: float
    ) -> np.ndarray:
        """[E, F, K, M, J] so many `frames` of so many `slots`, before each of the slots `ends`.

        Empty frames stand for the time before the log, and for its gaps, so that a cycle keeps its
        length. F is at most `room`, so the oldest frames may drop out. If few would be left, the
        gaps stay closed.
        """
        index = np.asarray(ends)[:, None] + np.arange(-frames * slots, 0)
        counts = self.counts[index.clip(0)].astype(np.float32) * (index >= 0)[..., None, None]
        counts = counts.reshape(len(ends), frames, slots, *counts.shape[2:])
        if len(self.starts_s) < 2 or not frames:
            return counts
        # By how many frames each slot is later than it would be without gaps.
        lag = (self.times_s(slot_seconds) / slot_seconds - np.arange(len(self.counts))) / slots
        gaps = lag.take(ends, mode="clip")[:, None] - lag[index[:, slots // 2 :: slots].clip(0)]
        places = np.arange(-frames, 0) - gaps.round().astype(int)
        too_few = 4 * (places >= -room).sum(1) < min(4 * frames, room)
        places[too_few] = np.arange(-frames, 0)
        episode, frame = np.nonzero(places >= -room)
        length = -places[episode, frame].min()
        spread = np.zeros((len(ends), length, *counts.shape[2:]), np.float32)
        spread[episode, places[episode, frame]] = counts[episode, frame]
        return spread

    def summary(self) -> str:
        lines = [
            f"Kept {self.counts.sum():,} requests in {len(self.counts):,} slots, {len(self.cells)} "
            f"cells and {len(self.services)} services; dropped {sum(self.dropped.values()):,}."
        ]
        lines += [f"  {count:,} dropped: {reason}" for reason, count in self.dropped.items()]
        counted = {f["columns"]["count"] for f in self.files if "count" in f["columns"]}
        lines += [f"  Rows count by their column {name!r} (--count-column)." for name in counted]
        guesses = [guess for facts in self.files for guess in facts["guesses"]]
        guesses += [
            f"Times are {x}." for f in self.files for x in f["time_formats"] if "guess" in x
        ]
        lines += [f"  {guess}" for guess in dict.fromkeys(guesses)][:10]
        if len(self.stretches) > 2:
            gaps = len(self.stretches) - 2
            lines.append(f"  {gaps:,} gap(s) of a frame or more cut out; no episode spans one.")
        return "\n".join(lines)


def read_trace(
    log: Log,
    scenario: Scenario,
    decimal_mark: str | None = None,
    cells: Sequence[str] | None = None,
    services: Sequence[str] | None = None,
    coordinates: np.ndarray | None = None,
    whose: str = "the run's",
    asked: range | None = None,
) -> Trace:
    """Keep the named cells and services, or the busiest. Slots are aligned to the Unix epoch.

    Prometheus is `asked` for those slots, or else for the log's `since`.
    """
    from ttosc_jax.inputs.logs.requests import REQUEST, Places, Requests  # Arrow is slow to load

    places = None if coordinates is None else Places(tuple(cells or ()), coordinates)
    listed, name = (cells or (), services or ()), log.label
    requests = Requests(log, decimal_mark, places, listed, scenario.slots_per_frame, asked)
    with tempfile.SpooledTemporaryFile(SPILL_BYTES) as spill:
        by_cell, by_service = np.zeros((2, 0))
        for rows in requests:
            by_cell = _added(by_cell, rows["cell"], rows["count"], len(requests.cells))
            by_service = _added(by_service, rows["service"], rows["count"], len(requests.services))
            spill.write(rows.tobytes())
        if not by_cell.any():
            raise InputError(f"{name} has no request: every count in it is 0, or no counter rises.")
        which = [whose if given else "the busiest" for given in (cells, services)]
        cells = tuple(cells or _busiest(requests.cells, by_cell, scenario.num_cells))
        services = tuple(services or _busiest(requests.services, by_service, scenario.num_services))
        _warn_of_twins(name, requests.cells, cells)
        _warn_of_twins(name, requests.services, services)
        row_of = _positions(requests.cells, cells)
        column_of = _positions(requests.services, services)

        def passes() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
            for rows in _read_back(spill, REQUEST):
                m, j = row_of[rows["cell"]], column_of[rows["service"]]
                kept = (m >= 0) & (j >= 0)
                yield rows["slot"][kept], (m * len(services) + j)[kept], rows["count"][kept]

        busy, total, kept_rows = np.zeros(0, np.int64), 0.0, 0
        for slots, _, amounts in passes():
            busy = np.union1d(busy, slots)
            total, kept_rows = total + float(amounts.sum()), kept_rows + len(slots)
            _check_size(name, len(busy), len(cells), len(services))
        if total < 0.5:
            found = [
                ", ".join(map(repr, list(known)[:3]))
                for known in (requests.cells, requests.services)
            ]
            raise InputError(
                f"{name} has no request for {which[0]} cells and {which[1]} services. It names "
                f"cells like {found[0]} and services like {found[1]}."
            )
        gap = np.diff(busy) > scenario.slots_per_frame
        index = np.concatenate([[0], np.cumsum(np.where(gap, 1, np.diff(busy)))])
        shape = (int(index[-1]) + 1, len(cells), len(services))
        _check_size(name, *shape)
        # Memory that is never written takes no room.
        counts, fractions, whole = np.zeros(shape, np.int32), np.zeros(shape, np.float32), 0
        for slots, entries, amounts in passes():
            flat = index[np.searchsorted(busy, slots)] * (shape[1] * shape[2]) + entries
            np.add.at(counts.reshape(-1), flat, floor := amounts.astype(np.int32))
            whole += int(floor.sum(dtype=np.int64))
            if (part := amounts != floor).any():
                np.add.at(
                    fractions.reshape(-1), flat[part], (amounts - floor)[part].astype(np.float32)
                )
    if counts.sum(dtype=np.int64) != whole:
        raise InputError(
            f"{name} has over 2^31 requests of one kind in a slot. Lower --slot-seconds."
        )

    if total != whole:
        _add_rounded(counts, fractions)
        requests.files[0]["guesses"].append("Fractions of counts are carried on to later slots.")

    strangers = by_cell[row_of[: len(by_cell)] < 0].sum()
    dropped = requests.faults | {
        f"cell not among {which[0]} {len(cells)}": round(strangers),
        f"service not among {which[1]} {len(services)}": round(by_cell.sum() - strangers - total),
    }
    first = np.concatenate([[True], gap])
    return Trace(
        counts=counts,
        stretches=np.append(index[first], len(counts)),
        cells=cells,
        services=services,
        dropped={reason: count for reason, count in dropped.items() if count},
        starts_s=tuple((busy[first] * float(log.slot_seconds)).tolist()),
        files=tuple(requests.files),
        kept_rows=kept_rows,
        skipped=requests.skipped,
        other_services=tuple(
            _busiest(requests.services, by_service * (column_of[: len(by_service)] < 0), 5)
        ),
    )


def _add_rounded(counts: np.ndarray, fractions: np.ndarray) -> None:
    """A running sum is rounded, so that each cell and service keeps its total to within one."""
    carried = 0.0
    for cell in range(counts.shape[1]):
        running = carried + np.cumsum(fractions[:, cell].T, dtype=float)
        steps = np.diff(np.floor(running + 0.5), prepend=np.floor(carried + 0.5))
        counts[:, cell] += steps.reshape(counts.shape[2], -1).T.astype(np.int32)
        carried = running[-1]


def _added(totals: np.ndarray, names: np.ndarray, amounts: np.ndarray, size: int) -> np.ndarray:
    return np.pad(totals, (0, size - len(totals))) + np.bincount(names, amounts, size)


def _busiest(known: dict[str, int], totals: np.ndarray, count: int) -> list[str]:
    least = max(1e-9, np.sort(totals)[-count:].min(initial=np.inf))
    names = [name for name, number in known.items() if totals[number] >= least]
    return sorted(names, key=lambda name: (-totals[known[name]], name))[:count]


def _warn_of_twins(log: str, known: dict[str, int], kept: Sequence[str]) -> None:
    def plain(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold().rstrip(".")

    spelled = {plain(name): name for name in kept}
    for name in itertools.islice(known, 100_000):
        if spelled.get(plain(name), name) != name:
            twins = f"{spelled[plain(name)]!r} and {name!r}"
            return warnings.warn(f"In {log}, {twins} are two names.", stacklevel=1)


def _positions(known: dict[str, int], kept: Sequence[str]) -> np.ndarray:
    """For each name that was met, its place among the kept ones, or -1.

    The metrics of an exported proxy have a name's label in its place.
    """
    positions = np.full(len(known), -1)
    for position, name in (*enumerate(map(label, kept)), *enumerate(kept)):
        if name in known:
            positions[known[name]] = position
    return positions


def _read_back(spill: IO[bytes], kind: np.dtype) -> Iterator[np.ndarray]:
    spill.seek(0)
    while content := spill.read(ROWS_AT_ONCE * kind.itemsize):
        yield np.frombuffer(content, kind)


def _check_size(name: str, slots: int, cells: int, services: int) -> None:
    if slots * cells * services > MAX_ENTRIES:
        raise InputError(
            f"{name} gives at least {slots:,} slots x {cells} cells x {services} services, over "
            f"the limit of {MAX_ENTRIES:,} entries. Raise --slot-seconds."
        )
