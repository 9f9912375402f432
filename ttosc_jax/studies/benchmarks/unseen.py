"""Networks and kinds of demand that the shipped weights never trained on."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.inputs.trace import Trace
from ttosc_jax.scenarios.world import World, build_world

SLOTS, USERS = 1600, 30
# A large network is slow to search, and each of its frames averages over more.
SCORED_CELL_FRAMES, MOST_FRAMES, FRAMES_IN_A_ROW = 400, 48, 8
SLOW_LINKS = {"link_mbps": (20, 100)}
NEAR_CLOUD = {"cloud_mbps": (50,)}
UNEVEN_CPUS = {"cpu_ghz": (10, 30, 100), "storage_gb": (1, 2, 4)}
# A log is also played in slots this many times shorter, where it is sparse.
FINER = 12

Generator = Callable[[np.random.Generator, int, int], np.ndarray]


def charts(rng: np.random.Generator, cells: int, services: int) -> np.ndarray:
    """Zipf over each cell's chart. Now and then a service enters all charts near the top."""
    order = np.argsort(np.arange(services) + rng.normal(0, services / 6, (cells, services)))
    odds, counts = 1 / np.arange(1, services + 1), np.zeros((SLOTS, cells, services))
    for slot in counts:
        if rng.random() < 0.03:
            hit = rng.integers(services)
            order = np.stack([np.insert(row[row != hit], rng.integers(4), hit) for row in order])
        np.put_along_axis(slot, order, rng.multinomial(USERS, odds / odds.sum(), cells), 1)
    return counts


def pulses(rng: np.random.Generator, cells: int, services: int) -> np.ndarray:
    """Shot noise: interest in a service jumps around one cell, and fades."""
    level, rates = np.zeros((cells, services)), []
    lasting = rng.dirichlet(np.full(services, 0.4)) * USERS / 2
    for _ in range(SLOTS):
        level *= 0.98
        for centre in rng.integers(cells, size=rng.poisson(0.02 * cells)):
            near = 0.6 ** abs(np.arange(cells) - centre)
            level[:, rng.integers(services)] += 5 * min(rng.pareto(2), 10) * near
        rates.append(lasting + level)
    return rng.poisson(rates)


def walkers(rng: np.random.Generator, cells: int, services: int) -> np.ndarray:
    """Users walk around a ring of cells, and stay with a service for a while."""
    odds, users = rng.dirichlet(np.full(services, 0.3)), USERS * cells
    cell, service = rng.integers(cells, size=users), rng.choice(services, users, p=odds)
    counts = np.zeros((SLOTS, cells, services))
    for slot in counts:
        cell = (cell + rng.choice([-1, 0, 1], users, p=[0.02, 0.95, 0.03])) % cells
        service = np.where(rng.random(users) < 0.03, rng.choice(services, users, p=odds), service)
        np.add.at(slot, (cell, service), 1)
    return counts


def trickle(rng: np.random.Generator, cells: int, services: int) -> np.ndarray:
    """`charts`, thinned to half a request in a slot and cell."""
    return rng.binomial(charts(rng, cells, services).astype(int), 0.5 / USERS)


def floods(rng: np.random.Generator, cells: int, services: int) -> np.ndarray:
    """`walkers`, in slots that differ over a hundredfold."""
    volume = 10 ** rng.uniform(-1.2, 1.2, (SLOTS, 1, 1))
    return rng.poisson(volume * walkers(rng, cells, services))


# Without a generator, demand is the config's.
CASES: dict[str, tuple[int, int, Generator | None, dict]] = {
    "charts": (4, 9, charts, {"storage_gb": (0.8,)}),
    "Zipf, near cloud": (5, 20, None, NEAR_CLOUD),
    "pulses, slow links": (5, 20, pulses, SLOW_LINKS),
    "trickle": (5, 20, trickle, {"storage_gb": (1,)}),
    "floods": (5, 20, floods, {}),
    "Zipf that all drifts, uneven CPUs": (8, 30, None, UNEVEN_CPUS | {"persistence": 0}),
    "walkers, slow links": (8, 30, walkers, SLOW_LINKS),
    "charts, near cloud, uneven CPUs": (13, 40, charts, NEAR_CLOUD | UNEVEN_CPUS),
    "Zipf, slow links": (25, 75, None, SLOW_LINKS),
    "pulses, uneven CPUs": (25, 75, pulses, UNEVEN_CPUS),
}


def worlds(config: Config, largest: tuple[int, int] = (25, 75)) -> Iterator[tuple[str, World]]:
    for seed, (name, (cells, services, generator, settings)) in enumerate(CASES.items(), 101):
        cells, services = min((cells, services), largest)
        case = config.replace(
            num_cells=cells, num_services=services, scenario_seed=seed, **settings
        )
        episodes = min(MOST_FRAMES, SCORED_CELL_FRAMES // cells) // FRAMES_IN_A_ROW
        episodes = min(episodes, config.evaluation.eval_episodes)
        case = case.replace(eval_episodes=episodes, eval_frames=episodes * FRAMES_IN_A_ROW)
        trace = None
        if generator:
            counts = generator(np.random.default_rng(seed), cells, services).astype(np.int32)
            names = (tuple(map(str, range(count))) for count in (cells, services))
            trace = Trace(counts, np.array([0, SLOTS]), next(names), next(names), {})
        yield f"{cells} x {services}, {name}", build_world(case, trace=trace)


def logs(config: Config, paths: Sequence[str]) -> Iterator[tuple[str, World]]:
    usual_s = config.log.slot_seconds
    for log, length_s in itertools.product(paths, (usual_s, usual_s / FINER)):
        world = build_world(config.replace(trace=log, slot_seconds=length_s))
        yield f"{log}, slots of {length_s:g} s", world
