"""Bin a request log into slots, cells and services."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from ttosc_jax.config import Config, Log
from ttosc_jax.data.table import read_columns
from ttosc_jax.data.times import time_advice, time_parser
from ttosc_jax.errors import InputError

MAX_ENTRIES = 2**27  # slots x cells x services
MAX_COMBINATIONS = 10_000_000  # of slot, cell and service that occur
BAD_TIME = "unreadable time"


@dataclasses.dataclass(frozen=True)
class Trace:
    """A binned log. Gaps of a frame or longer are cut out, which leaves stretches."""

    counts: np.ndarray  # [slots, M, J]
    stretches: np.ndarray  # the first slot of each stretch, then the number of slots
    cells: tuple[str, ...]
    services: tuple[str, ...]
    dropped: dict[str, int]  # rows, by reason

    def summary(self) -> str:
        lines = [
            f"Kept {self.counts.sum():,} rows in {len(self.counts):,} slots, {len(self.cells)} "
            f"cells and {len(self.services)} services; dropped {sum(self.dropped.values()):,}."
        ]
        lines += [f"  {count:,} dropped: {reason}" for reason, count in self.dropped.items()]
        if len(self.stretches) > 2:
            gaps = len(self.stretches) - 2
            lines.append(f"  {gaps:,} gap(s) of a frame or more cut out; no episode spans one.")
        return "\n".join(lines)


def read_trace(
    config: Config, cells: Sequence[str] | None = None, services: Sequence[str] | None = None
) -> Trace:
    """Keep the named cells and services, or the busiest. Slots are aligned to the Unix epoch."""
    path, scenario = config.log.trace, config.scenario
    tally, dropped = _tally(config.log)
    by_cell, by_service = collections.Counter[str](), collections.Counter[str]()
    for (_, cell, service), count in tally.items():
        by_cell[cell] += count
        by_service[service] += count
    which = "the run's" if cells else "the busiest"
    cells = tuple(cells or _busiest(by_cell, scenario.num_cells))
    services = tuple(services or _busiest(by_service, scenario.num_services))

    row, column = ({name: i for i, name in enumerate(names)} for names in (cells, services))
    kept = []
    for (slot, cell, service), count in tally.items():
        if cell not in row:
            dropped[f"cell not among {which} {len(cells)}"] += count
        elif service not in column:
            dropped[f"service not among {which} {len(services)}"] += count
        else:
            kept.append((slot, row[cell], column[service], count))
    if not kept:
        raise InputError(f"{path} has no request for {which} cells and services.")

    slots, rows, columns, amounts = np.array(kept, np.int64).T
    busy, position = np.unique(slots, return_inverse=True)
    steps = np.diff(busy)
    gap = steps > scenario.slots_per_frame
    index = np.concatenate([[0], np.cumsum(np.where(gap, 1, steps))])
    shape = (int(index[-1]) + 1, len(cells), len(services))
    if np.prod(shape, dtype=float) > MAX_ENTRIES:
        raise InputError(
            f"{path} gives {shape[0]:,} slots x {shape[1]} cells x {shape[2]} services, over the "
            f"limit of {MAX_ENTRIES:,} entries. Raise --slot-seconds."
        )
    counts = np.zeros(shape, np.int32)
    counts[index[position], rows, columns] = amounts
    stretches = np.concatenate([[0], index[1:][gap], [shape[0]]])
    return Trace(counts, stretches, cells, services, dict(dropped))


def _busiest(totals: collections.Counter[str], count: int) -> list[str]:
    return sorted(totals, key=lambda name: (-totals[name], name))[:count]


def _tally(log: Log) -> tuple[collections.Counter[tuple[int, str, str]], collections.Counter[str]]:
    """Requests by (slot, cell, service), and unusable rows by reason."""
    path = str(log.trace)
    parse = time_parser(log.time_format)
    tally = collections.Counter[tuple[int, str, str]]()
    faults = collections.Counter[str]()
    first: dict[str, tuple[int, str]] = {}
    for line, fields in read_columns(path, (log.time_column, log.cell_column, log.service_column)):
        if fields is None:
            fault = "fields do not match the header"
        elif (seconds := parse(fields[0])) is None:
            fault = BAD_TIME
        elif not (fields[1] and fields[2]):
            fault = "no cell or no service"
        else:
            tally[int(seconds // log.slot_seconds), fields[1], fields[2]] += 1
            if len(tally) > MAX_COMBINATIONS:
                raise InputError(
                    f"{path}, line {line}: more than {MAX_COMBINATIONS:,} combinations of slot, "
                    "cell and service. Raise --slot-seconds, or check the columns."
                )
            continue
        faults[fault] += 1
        first.setdefault(fault, (line, fields[0][:60] if fields else ""))
        if faults[fault] > 1000 and not tally:
            break

    # When most rows fail, the cause is a setting and not the rows.
    if faults.total() > tally.total():
        fault = faults.most_common(1)[0][0]
        line, example = first[fault]
        advice = f" {example!r}. {time_advice(example)}" if fault == BAD_TIME else "."
        raise InputError(f"Most rows of {path} are unusable. Line {line}: {fault}{advice}")
    if not tally:
        raise InputError(f"{path} has a header but no rows.")
    reasons = {f"{fault} (first on line {first[fault][0]})": n for fault, n in faults.items()}
    return tally, collections.Counter(reasons)
