"""The scoreboard: policies by task, with the lower bound and one score over all tasks."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ttosc_jax.config.registry import ALGORITHMS, POLICIES
from ttosc_jax.config.tasks import ON_THE_BOARD, SCORED_TASKS, task_config
from ttosc_jax.core.errors import InputError, check_choice, check_count
from ttosc_jax.evaluation.bootstrap import resampled_scores, with_interval
from ttosc_jax.evaluation.intervals import half_width
from ttosc_jax.policies.users import check_names
from ttosc_jax.reports.markup import csv_table, latex_table, markdown_table
from ttosc_jax.studies.sweeps.executors import workplace
from ttosc_jax.studies.sweeps.points import BOUND, Point
from ttosc_jax.studies.sweeps.store import Record, Store
from ttosc_jax.studies.sweeps.summary import delays
from ttosc_jax.studies.sweeps.table import listed_names, plan, run
from ttosc_jax.support import files
from ttosc_jax.support.runtime import numerics
from ttosc_jax.support.user_objects import UserParts

FORMAT = 1
ALL = "all"
SCORE = ("score", "score_low", "score_high")
MINUS = ("minus", "minus_low", "minus_high")


@numerics()
def score_policies(
    tasks: Sequence[str] = SCORED_TASKS,
    names: Sequence[str] = ON_THE_BOARD,
    *,
    seeds: int = 5,
    against: str = "planner",
    policies: Mapping[str, Any] | None = None,
    learner: Any = None,
    q_network: Any = None,
    out: files.PathLike | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    quiet: bool = False,
    **settings: Any,
) -> pd.DataFrame:
    """Rank policies and learners on the named `tasks`, and return a `DataFrame`.

    It has a row for each policy on each task, and on the task `"all"`. Its `score` is the
    interquartile mean of delay over the lower bound, and `minus` the paired difference from the
    score of `against`. Each has a 95 % bootstrap interval.

    - `names`: the package's policies and learners. Each learner trains with so many `seeds`.
    - `policies`, `learner`: yours, which join them. All learners take a `q_network`.
    - `out`: a folder that keeps finished points, and gets the tables.
    - `executor`, `scheduler`, `quiet`: as in `sweep`.
    - `settings`: changes to every task's config, by name.
    """
    check_count("seeds", seeds, most=1000)
    user = UserParts.of(q_network, learner=learner)
    tasks = [*dict.fromkeys(listed_names("tasks", tasks, may_be_empty=False))]
    names = listed_names("names", names)
    for name in {"algorithm", "baselines"} & set(settings):
        raise InputError(f"The scoreboard has its own list of policies, so {name} does not apply.")
    for name in names:
        check_choice("policy", name, (*POLICIES, *ALGORITHMS))
    yours = [user.learner.name] if user.learner else []
    users = check_names(policies, (*POLICIES, *ALGORITHMS, BOUND, *yours))
    check_choice("policy to compare against", against, (*POLICIES, *ALGORITHMS, *users, *yours))
    names = [*dict.fromkeys([*names, *[against] * (against not in (*users, *yours))])]
    points = [
        (label | {"task": task}, point)
        for task in tasks
        for label, point in _points(
            task_config(task).replace(**settings), names, users, user, seeds
        )
    ]
    folder = None if out is None else files.as_path(out)
    with workplace(None if quiet else sys.stderr, executor, scheduler) as (progress, pool):
        board = _scored(run(points, Store(folder), progress, executor=pool), tasks, against)
    if folder:
        _write(folder, board)
    return board


def _points(
    config: Any, names: list[str], users: dict[str, Any], user: UserParts, seeds: int
) -> list[tuple[Record, Point]]:
    """`pretrained` is the shipped one."""
    ready = dict.fromkeys([BOUND, *(name for name in names if name in POLICIES)]) | users
    points = plan(config, None, 0, ready)
    for name in names:
        if name not in POLICIES:
            trained = config.replace(algorithm=name)
            points += plan(trained, None, seeds, {}, user=user._replace(learner=None))
    return points + (plan(config, None, seeds, {}, user=user) if user.learner else [])


def _scored(table: pd.DataFrame, tasks: list[str], against: str) -> pd.DataFrame:
    runs = {key: delays(rows) for key, rows in table.groupby(["policy", "task"], sort=False)}
    names, rows = [*dict.fromkeys(table["policy"])], []
    for task, members in {**{task: [task] for task in tasks}, ALL: tasks}.items():
        bounds_s = [runs[BOUND, x][0] for x in members]
        scores = resampled_scores({n: [runs[n, x] for x in members] for n in names}, bounds_s)
        for name in sorted(names, key=lambda name: np.nan_to_num(scores[name][0], nan=np.inf)):
            each = runs.get((name, task))
            row = {"task": task, "policy": name, "seeds": len(runs[name, members[0]])}
            row |= {} if each is None else {"delay_s": each.mean(), "ci95_s": half_width(each)}
            row |= zip(SCORE, with_interval(scores[name]), strict=True)
            row |= zip(MINUS, with_interval(scores[name] - scores[against]), strict=True)
            rows.append(row | {"against": against})
    return pd.DataFrame(rows).astype({"ci95_s": float})


def shown(board: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header and rows for people: each task's mean delay, then the score over all tasks."""
    tasks, against = [*dict.fromkeys(board["task"])][:-1], board["against"].iloc[0]
    delay_s = board.set_index(["policy", "task"])["delay_s"]
    rows = []
    for _, row in board[board["task"] == ALL].iterrows():
        name, scored = row["policy"], row["policy"] != BOUND
        score = "{:.3f} ({:.3f} to {:.3f})".format(*row[[*SCORE]])
        minus = "{:+.3f} ({:+.3f} to {:+.3f})".format(*row[[*MINUS]])
        means = [f"{delay_s[name, task]:.3f}" for task in tasks]
        label = name if scored else "lower bound"
        rows.append([label, *means, score * scored, minus * (scored and name != against)])
    return ["Policy", *(f"{task} (s)" for task in tasks), "Score", f"Minus {against}"], rows


@files.together()
def _write(folder: Path, board: pd.DataFrame) -> None:
    numbers = board.astype(object).where(board.notna(), None).assign(format=FORMAT)
    content = csv_table([*numbers], numbers.to_numpy().tolist())
    files.write_whole(folder / "scoreboard.csv", content.encode("utf-8-sig"))
    files.write_whole(folder / "scoreboard.md", markdown_table(*shown(board)) + "\n")
    files.write_whole(folder / "scoreboard.tex", latex_table(*shown(board)) + "\n")
