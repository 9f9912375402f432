"""Compute the chosen figures, and write each with its numbers and claims."""

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from ttosc_jax.config.whole import SECTION_OF, Config
from ttosc_jax.reports.markup import markdown_table
from ttosc_jax.studies.benchmarks import latency, machine
from ttosc_jax.studies.reproduction import ablation, figures
from ttosc_jax.studies.reproduction.budgets import ABLATION, FIGURES, PAPER_LEARNER, Budget
from ttosc_jax.studies.reproduction.claims import HEADER, claims_of
from ttosc_jax.studies.sweeps.points import compute
from ttosc_jax.studies.sweeps.store import Store
from ttosc_jax.studies.sweeps.summary import summarise_sweep
from ttosc_jax.studies.sweeps.table import run
from ttosc_jax.support import files
from ttosc_jax.support.progress import Progress
from ttosc_jax.support.runtime import numerics

FORMAT = 1
# The paper's figures for its own machine and code.
PAPER_MS = {"slot": ("Routing a slot", 7.21), "decision": ("Deploying", 19.39)}
TIMING_TURNS = 5


@numerics()
def reproduce(
    budget: Budget,
    names: Sequence[str],
    settings: Mapping[str, Any],
    out: Path,
    progress: Progress,
    executor: Executor | None,
    scenario: Config,
) -> None:
    """`settings` override the budget's, and those the `scenario`, but for what a figure sweeps."""
    store, smoke = Store(out), budget.name == "smoke"
    configs = {n: _config(scenario, budget, n, settings) for n in names if n != ABLATION}
    kept = {name: x for name, x in budget.ddpg_settings.items() if name not in settings}
    budget = dataclasses.replace(budget, ddpg_settings=kept)
    # Every point is checked before the first is computed.
    points = {
        name: figures.points_of(figures.SWEEPS[name], budget.for_figure(name), configs[name])
        for name in configs
        if name in figures.SWEEPS
    }
    # All figures at once, so that they share their programs and no worker is idle.
    compute([point for pairs in points.values() for _, point in pairs], store, progress, executor)
    for name, config in configs.items():
        progress.note(f"Figure {name}")
        picture, curves = out / f"{name}.png", None
        if name in points:
            table = figures.as_drawn(run(points[name], store, progress))
            note = _note(budget.for_figure(name), config)
            if figures.SWEEPS[name].curves:
                learned = [each for each in points[name] if each[1].learned]
                curves = figures.as_drawn(run(learned, store, progress, curves=True))
            shown = table if curves is None else curves
            figures.draw_sweep(picture, name, shown, note, smoke=smoke)
            numbers = summarise_sweep(shown).drop(columns=["seconds", "pulled_gb"], errors="ignore")
        else:
            progress.stage("Timing")
            table = numbers = _times(config)
            note = f"NumPy in and out, on {machine.describe()['processor']}."
            figures.draw_times(picture, table, note, smoke=smoke)
        rows = claims_of(name, table, curves)
        hidden = {"verdict": "no result", "planner": "", "bound": ""} if smoke else {}
        claims = markdown_table(HEADER, [row._replace(**hidden) for row in rows])
        page = f"## {name}\n\n![{name}]({name}.png)\n\n{note}\n\n{claims}\n"
        _write(out, name, budget, numbers, page)
    if ABLATION in names:
        ours = budget.applied(scenario, **settings)
        steps = ablation.points_of(budget.for_figure(ABLATION), ours)
        table = figures.as_drawn(run(steps, store, progress, executor=executor))
        effects = markdown_table(ablation.HEADER, [*ablation.rows_of(table)])
        page = f"## From the paper's learner to ours\n\n{effects}\n"
        _write(out, ABLATION, budget, summarise_sweep(table), page)


@files.together()
def _write(out: Path, name: str, budget: Budget, numbers: pd.DataFrame, page: str) -> None:
    numbers = numbers.assign(budget=budget.name, format=FORMAT)
    files.write_whole(out / f"{name}.csv", numbers.to_csv(index=False, float_format="%.6g"))
    files.write_whole(out / f"{name}.md", page)
    files.write_whole(out / "claims.md", _claims(out, name, page))


def _config(scenario: Config, budget: Budget, figure: str, settings: Mapping[str, Any]) -> Config:
    if figure == "times":  # the paper's sizes, whatever the budget
        return scenario.replace(**settings)
    overrides = budget.curve_settings if figures.SWEEPS[figure].curves else {}
    return budget.applied(scenario, **{**overrides, **settings})


def _note(budget: Budget, config: Config) -> str:
    values = config.settings()
    stated = (name for name in PAPER_LEARNER if SECTION_OF[name] == "learner")
    paper = all(values[name] == PAPER_LEARNER[name] for name in stated)
    learner = "the paper's" if paper else "tuned"
    return (
        f"{budget.name} budget, {learner} learner values, {config.num_envs} environment(s) x "
        f"{config.episodes} episodes, {budget.networks} network(s) x {budget.seeds} seed(s), "
        "95 % intervals."
    )


def _times(config: Config) -> pd.DataFrame:
    measured, rows = latency.measure(config, TIMING_TURNS, peers=False), []
    for part, (decision, paper_ms) in PAPER_MS.items():
        ours = [1000 * measured[part]["ttosc_jax"][f"{x}_s"] for x in ("median", "min", "max")]
        rows += [
            (decision, "ttosc_jax", *ours),
            (decision, "the paper, on its machine", *[paper_ms] * 3),
        ]
    return pd.DataFrame(rows, columns=["decision", "source", "median_ms", "min_ms", "max_ms"])


def _claims(out: Path, name: str, page: str) -> bytes:
    """`page`, which is not in the folder yet, among those of earlier figures and calls."""
    parts = [b"# The paper's claims\n"]
    for figure in (*FIGURES, ABLATION):
        if figure == name:
            parts.append(page.encode())
        elif (path := out / f"{figure}.md").exists():
            parts.append(path.read_bytes())
    return b"\n".join(parts)
