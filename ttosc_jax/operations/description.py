"""What the user's files hold, and how they were read. It needs no JAX."""

import itertools
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.config.whole import Config, is_given
from ttosc_jax.core.errors import some
from ttosc_jax.inputs.inventory import Inventory
from ttosc_jax.inputs.network_tables import MEMORY, read_inventory
from ttosc_jax.inputs.trace import Trace
from ttosc_jax.reports.markup import one_line

FORMAT = 1
MOST_SHOWN = 10


def describe_files(config: Config) -> tuple[dict[str, Any], Trace | None]:
    sections = (config.log, config.scenario, config.files)
    inventory = read_inventory(*sections, is_given(config, "cloud_ghz"))
    trace = inventory.read_log(*sections) if config.log.is_given else None
    named = trace or inventory
    found = {"format": FORMAT, "cells": list(named.cells), "services": list(named.services)}
    found |= {
        "files": [*(trace.files if trace else ()), *inventory.files],
        "assumed": inventory.assumed,
        "unused": inventory.unused,
        "network": _of_tables(inventory, found["cells"], found["services"]),
    }
    return found | (_of_log(trace, config.log.slot_seconds) if trace else {}), trace


def _of_tables(inventory: Inventory, cells: Any, services: Any) -> dict[str, Any]:
    """None stands for what the tables leave out."""
    found, given = {"cells": cells, "services": services}, inventory.given
    shapes = {"service_gb": [len(services)]}
    shapes |= {name: [len(cells)] for name in ("storage_gb", "cores", "memory_gb")}
    for name, shape in (shapes | {"latency_ms": [len(cells)] * 2}).items():
        values = np.array(given.get(name, np.full(shape, np.nan)), float)
        if name == "memory_gb":
            values[values == MEMORY.most] = np.nan
        if name == "latency_ms" and name in given:
            values[given.get("link_mbps", 1) == 0] = np.nan
            np.fill_diagonal(values, 0)
        found[name] = np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
    return found


def _of_log(trace: Trace, slot_seconds: float) -> dict[str, Any]:
    totals, rows = trace.counts.sum(0, dtype=np.int64), sum(facts["rows"] for facts in trace.files)
    starts = np.array(trace.starts_s)
    ends = starts + np.diff(trace.stretches) * slot_seconds
    return {
        "requests": int(totals.sum()),
        "dropped": sum(trace.dropped.values()),
        "dropped_by_reason": trace.dropped,
        "skipped": trace.skipped,
        "rows": rows,
        "rows_kept": trace.kept_rows,
        "totals": totals.tolist(),
        "slot_seconds": slot_seconds,
        "slots": len(trace.counts),
        "start": _iso(starts[0]),
        "end": _iso(ends[-1]),
        "gaps": [
            {"start": _iso(a), "end": _iso(b), "seconds": float(b - a)}
            for a, b in zip(ends[:-1], starts[1:], strict=True)
        ],
        "zipf_exponent": fit_zipf(totals),
    }


def fit_zipf(totals: np.ndarray) -> float | None:
    """The most likely exponent, when each cell ranks the services [M, J] in its own way."""
    from scipy.optimize import minimize_scalar

    by_rank = -np.sort(-totals, 1).sum(0) / totals.sum()
    if len(by_rank) < 2 or not by_rank[1:].any():
        return None
    log_rank = np.log(np.arange(1, len(by_rank) + 1))

    def surprise(exponent: float) -> float:
        return exponent * by_rank @ log_rank + np.log(np.exp(-exponent * log_rank).sum())

    return float(minimize_scalar(surprise, bounds=(0, 30), method="bounded").x)


def description_text(found: dict[str, Any]) -> str:
    lines = list(itertools.chain(*map(_file_lines, found["files"])))
    if "totals" in found:
        lines += [f"{path}: skipped, {cause}" for path, cause in found["skipped"].items()]
        totals = np.array(found["totals"])
        lines += [
            "",
            f"Kept {found['requests']:,} requests, from {found['rows_kept']:,} of "
            f"{found['rows']:,} rows, for {len(totals)} cells and {totals.shape[1]} services.",
            *(f"  {n:,} dropped: {reason}" for reason, n in found["dropped_by_reason"].items()),
        ]
        if any("the busiest" in reason for reason in found["dropped_by_reason"]):
            lines.append("  --num-cells and --num-services keep more.")
        lines += [
            f"{found['slots']:,} slots of {found['slot_seconds']:g} s, from {found['start']} to "
            f"{found['end']}, with {len(found['gaps']):,} gap(s) of a frame or more cut out."
        ]
        longest = sorted(found["gaps"], key=lambda gap: -gap["seconds"])[: MOST_SHOWN // 2]
        lines += [f"  {timedelta(seconds=g['seconds'])} from {g['start']}" for g in longest]
        lines += ["  and shorter ones"] * (len(found["gaps"]) > len(longest))
        for kind, counts in (("cells", totals.sum(1)), ("services", totals.sum(0))):
            lines.append(f"Busiest {kind}:")
            lines += [
                f"  {counts[i]:>13,} {counts[i] / counts.sum():6.1%}  {found[kind][i]}"
                for i in np.argsort(-counts, kind="stable")[:MOST_SHOWN]
            ]
        if found["zipf_exponent"] is not None:
            lines.append(f"Zipf exponent within a cell: {found['zipf_exponent']:.2f}")
    lines += found["unused"]
    lines += ["", "Assumed, from the config:", *(f"  {line}" for line in found["assumed"])]
    return "\n".join(map(one_line, lines))


def _file_lines(facts: dict[str, Any]) -> list[str]:
    form = [
        facts["format"],
        *(f"in {kind}" for kind in reversed(facts["packing"])),
        *filter(None, [facts.get("encoding")]),
    ]
    form += [f"{key} {facts[key]!r}" for key in ("delimiter", "sheet") if key in facts]
    form += [f"header on line {facts['header_line']}"] if facts.get("header_line", 1) > 1 else []
    columns = ", ".join(f"{role} = {name!r}" for role, name in facts["columns"].items())
    kind = facts.get("table", "the log")
    lines = [
        f"{facts['path']}: {facts['rows']:,} rows of {kind} ({', '.join(form)})",
        f"  columns: {columns}" if columns else f"  {facts['links']:,} links",
    ]
    if "cell" in facts:
        lines.append(f"  cell: {facts['cell']!r}, from the file's name")
    if kind == "the log":
        count = facts["columns"].get("count")
        lines.append(f"  each row counts {f'by {count!r}' if count else 'once'} (--count-column)")
    lines += [f"  {guess}" for guess in facts.get("guesses", ())]
    if facts.get("unused") and kind not in ("sites", "services", "links"):
        lines.append(f"  not used: {some(facts['unused'], 20)}")
    if facts.get("time_formats"):
        lines.append(f"  times: {', '.join(facts['time_formats'])}; UTC unless they give a zone")
    if "farthest_km" in facts:
        lines.append(f"  the farthest request is {facts['farthest_km']:,.1f} km from its site")
    for fault, places in facts.get("bad_rows", {}).items():
        more = ", ..." * (len(places) > MOST_SHOWN)
        lines.append(f"  {fault}: line {', '.join(map(str, places[:MOST_SHOWN]))}{more}")
    return lines


def draw_description(path: Path, found: dict[str, Any], trace: Trace) -> None:
    from ttosc_jax.reports.canvas import colour, plain_numbers, saved_figure, short_label

    totals, blue = np.array(found["totals"]), colour("ttosc")
    with saved_figure(path, 12, 7) as figure:
        panels = figure.subplot_mosaic([["time"] * 3, ["cells", "services", "ranks"]])
        axes, each = panels["time"], trace.counts.sum((1, 2))
        # A long log is drawn as the means of runs of slots.
        starts = np.arange(0, len(each), -(-len(each) // 3000))
        means = np.add.reduceat(each, starts) / np.diff([*starts, len(each)])
        axes.plot(starts, means, color=blue, lw=0.8)
        if 0 < len(gaps := trace.stretches[1:-1]) <= 500:
            look: Any = {"color": colour("popularity"), "lw": 0.6, "label": "gap, cut out"}
            axes.vlines(gaps, 0, 1, transform=axes.get_xaxis_transform(), **look)
            axes.legend(loc="upper right")
        axes.set(xlabel=f"Slots of {found['slot_seconds']:g} s", ylabel="Requests a slot", ylim=0)
        axes.set_title(f"{found['start']} to {found['end']}")
        for kind, counts in (("cells", totals.sum(1)), ("services", totals.sum(0))):
            top, axes = np.argsort(-counts, kind="stable")[:MOST_SHOWN], panels[kind]
            axes.barh(range(len(top)), counts[top], color=blue)
            axes.set_yticks(range(len(top)), [short_label(found[kind][i]) for i in top])
            axes.invert_yaxis()
            axes.locator_params("x", nbins=4)
            axes.set(xlabel="Requests", title=f"Busiest {kind}")
        axes, by_rank = panels["ranks"], -np.sort(-totals, 1).sum(0) / totals.sum()
        ranks = np.arange(1.0, len(by_rank) + 1)
        axes.loglog(ranks[by_rank > 0], by_rank[by_rank > 0], ".", color=blue, label="the log")
        if (exponent := found["zipf_exponent"]) is not None:
            law = ranks**-exponent
            axes.loglog(ranks, law / law.sum(), "k:", label=f"Zipf, {exponent:.2f}")
        plain_numbers(axes.xaxis, axes.yaxis)
        axes.set(
            xlabel="Rank of a service in its cell", ylabel="Share of requests", title="Popularity"
        )
        axes.legend()


def _iso(seconds: float) -> str:
    try:
        moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=float(seconds))
    except OverflowError:
        return f"Unix time {seconds:.0f}"
    return moment.isoformat().replace("+00:00", "Z")
