"""A sweep: from a grid of settings to its points, and from their results to a table."""

import dataclasses
import itertools
import numbers
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ttosc_jax.config.registry import ALGORITHMS, POLICIES
from ttosc_jax.config.whole import SECTION_OF, Config, config_or_default
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import InputError, check_choice, check_count
from ttosc_jax.core.network import Network
from ttosc_jax.evaluation.intervals import half_width
from ttosc_jax.policies.users import check_names
from ttosc_jax.runs.assembly import config_for
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.sweeps.executors import workplace
from ttosc_jax.studies.sweeps.own_parts import FIELD, check_varied, fields_in, with_fields
from ttosc_jax.studies.sweeps.points import BOUND, Point, compute
from ttosc_jax.studies.sweeps.store import Record, Store
from ttosc_jax.studies.sweeps.summary import COSTS, CURVES, SCORES
from ttosc_jax.support.files import PathLike, as_path
from ttosc_jax.support.progress import Progress
from ttosc_jax.support.runtime import numerics
from ttosc_jax.support.user_objects import NO_PARTS, UserParts

Grid = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]


@numerics()
def sweep(
    config: Config | None = None,
    grid: Grid | None = None,
    *,
    seeds: int | Iterable[int] = 3,
    baselines: Sequence[str] = ("popularity",),
    curves: bool = False,
    out: PathLike | None = None,
    network: Network | None = None,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
    networks: Any = None,
    policies: Mapping[str, Any] | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Train and evaluate `config` under each setting of `grid`, and return a `DataFrame`.

    It has a row for each setting, policy and seed, with the mean delay in `delay_s`.

    - `grid`: maps settings to values, of which every combination is taken; or lists combinations.
    - `seeds`: training seeds, or how many from `config.seed` on. With none, only baselines run.
    - `baselines`: names of policies. `"bound"` is the lower bound.
    - `curves`: give a row for each episode of training instead.
    - `out`: a folder that keeps finished points, so that none is computed twice.
    - `network`, `model`, `quiet`: as in `run_training`.
    - `q_network`, `demand`, `learner`, `networks`: likewise. The grid may name a learner's fields.
    - `policies`: as in `evaluate_policies`. Their points are not kept.
    - `executor`: a `concurrent.futures` executor or a Dask client that computes the points; or
      `scheduler`: the address of a Dask cluster.
    """
    rivals = {} if curves else _rivals(baselines, policies)
    config, user = config_or_default(config), UserParts.of(q_network, demand, learner, networks)
    labelled = plan(config, grid, seeds, rivals, network, model, user, checked=curves)
    with workplace(None if quiet else sys.stderr, executor, scheduler) as (progress, pool):
        store = Store(None if out is None else as_path(out))
        return run(labelled, store, progress, curves=curves, executor=pool)


def plan(
    config: Config,
    grid: Grid | None,
    seeds: int | Iterable[int],
    baselines: Mapping[str, Any],
    network: Network | None = None,
    model: CostModel | None = None,
    user: UserParts = NO_PARTS,
    *,
    checked: bool = False,
) -> list[tuple[Record, Point]]:
    """Every point, after the columns that name it. All settings are checked before any work."""
    if not isinstance(seeds, Iterable):
        check_count("seeds", seeds, least=0, most=10_000)
        seeds = range(config.seed, config.seed + seeds)
    seeds, variants = list(dict.fromkeys(seeds)), _variants({} if grid is None else grid)
    # The algorithm is in the column `policy`.
    swept = [name for name in dict.fromkeys(itertools.chain(*variants)) if name != "algorithm"]
    if "seed" in swept:
        raise InputError("Give training seeds as seeds=[...], not in the grid.")
    if not variants or not (seeds or baselines):
        raise InputError(
            "There is nothing to compute: the grid, or both seeds and baselines, are empty."
        )
    labelled: dict[str, tuple[Record, Point]] = {}
    configs, worlds, named, parts = [], [], [], dict[str, UserParts]()
    for variant in variants:
        fields = fields_in(variant, user)
        # Equal fields share a learner, and so a compiled program.
        own = parts.setdefault(repr(sorted(fields.items())), with_fields(user, fields))
        settings = {name: value for name, value in variant.items() if name not in fields}
        configs.append(config_for(config.replace(**settings), own))
        worlds.append(build_world(configs[-1], network, model, user=own))
        named.append({name: _cell(_value(name, configs[-1], own)) for name in swept})
    check_varied(worlds, named)
    for changed, world, columns in zip(configs, worlds, named, strict=True):
        name = user.learner.name if user.learner else changed.algorithm
        if seeds and name in baselines:
            raise InputError(
                f"{name} is both trained and a baseline, and their rows would share a "
                "name. Sweep the baseline on its own, with seeds=0."
            )
        runs = (dataclasses.replace(world, config=world.config.replace(seed=s)) for s in seeds)
        points = [Point(each, world.learner_name, True, checked) for each in runs]
        for point in points + [Point(world, name, user_policy=x) for name, x in baselines.items()]:
            seed = point.world.config.seed if point.learned else None
            label = columns | {"policy": point.policy, "seed": seed}
            labelled[repr(label)] = label, point
    return list(labelled.values())


def run(
    labelled: list[tuple[Record, Point]],
    store: Store,
    progress: Progress,
    *,
    curves: bool = False,
    executor: Any = None,
) -> pd.DataFrame:
    results, rows = compute([point for _, point in labelled], store, progress, executor), []
    for (label, _), result in zip(labelled, results, strict=True):
        if result["episode_delay_s"] is None:
            warnings.warn(f"Training diverged, so the delay is NaN: {label}", stacklevel=3)
        rows += [label | row for row in (_episodes(result) if curves else [_summary(result)])]
    table = pd.DataFrame(rows).astype({"seed": "Int64"})
    return table.astype({name: float for name in ("ci95_s", *SCORES) if name in table})


def _summary(result: Record) -> Record:
    each = np.array(result["episode_delay_s"] or [np.nan])
    row = {"delay_s": each.mean(), "ci95_s": half_width(each)}
    row |= {name: result.get(name) for name in SCORES}
    row |= {name: result[name] for name in COSTS if name in result}
    return row | {"episode_delay_s": tuple(each.tolist())}


def _episodes(result: Record) -> list[Record]:
    episodes, delays_s = (result.get(name, ()) for name in ("checked_episodes", "checked_delay_s"))
    checks = dict(zip(episodes, delays_s, strict=True))
    curves = zip(*([np.nan, *result.get(name, ())] for name in CURVES), strict=True)
    return [
        {"episode": n, **dict(zip(CURVES, values, strict=True)), "delay_s": checks.get(n, np.nan)}
        for n, values in enumerate(curves)
    ]


def _variants(grid: Any) -> list[Mapping[str, Any]]:
    if isinstance(grid, Sequence) and all(isinstance(entry, Mapping) for entry in grid):
        return list(grid)
    if not isinstance(grid, Mapping):
        raise InputError(f"grid must map settings to lists, or list such settings, got {grid!r}.")
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"The grid needs a list of values for {name}, got {values!r}.")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def listed_names(what: str, given: Any, *, may_be_empty: bool = True) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Iterable) or not (may_be_empty or given):
        raise InputError(f"{what} must be a list of names, got {given!r}.")
    return list(given)


def _rivals(names: Any, policies: Any) -> dict[str, Any]:
    """Each baseline's name with None, and the user's policies."""
    for name in (names := listed_names("baselines", names)):
        check_choice("baseline", name, (*POLICIES, BOUND))
    return dict.fromkeys(names) | check_names(policies, (*POLICIES, *ALGORITHMS, BOUND))


def _value(name: str, config: Config, user: UserParts) -> Any:
    if user.learner and name not in SECTION_OF:
        return getattr(user.learner.value, name.removeprefix(FIELD))
    return config.settings()[name]


def _cell(value: Any) -> Any:
    """A list of one number as that number, so that it can be an axis."""
    lone = isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], numbers.Real)
    return value[0] if lone else value
