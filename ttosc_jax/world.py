"""A config made concrete: the environment to train in, and the demand to be judged on."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.config import Config
from ttosc_jax.data.inventory import Inventory
from ttosc_jax.data.trace import Trace
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.dynamics.env import DynamicEnv
from ttosc_jax.dynamics.outages import Outages
from ttosc_jax.env import Env
from ttosc_jax.errors import InputError
from ttosc_jax.model.demand import Demand, LoggedDemand, ZipfDemand
from ttosc_jax.model.network import Network, check_network
from ttosc_jax.model.scenario import draw_network
from ttosc_jax.model.weighted_demand import WeightedDemand

# Random streams of the scenario seed. Training folds small numbers into its own seed.
HELD_OUT_STREAM, SAMPLE_STREAM = 2**31 - 1, 2**31 - 2
# Planner and bound work on K x M x M x J entries a frame. By default this many are evaluated.
EVALUATION_ENTRIES = 2**25
# An interval needs several episodes, so a short log is cut into at least this many.
FEWEST_EPISODES = 8


@dataclasses.dataclass(frozen=True)
class World:
    config: Config  # with the sizes that the network and the log allow
    env: Env
    trace: Trace | None
    inventory: Inventory

    @property
    def network(self) -> Network:
        return self.env.network

    @property
    def cells(self) -> tuple[str, ...]:
        numbers = tuple(map(str, range(self.network.num_cells)))
        return self.trace.cells if self.trace else self.inventory.cells or numbers

    @property
    def services(self) -> tuple[str, ...]:
        numbers = tuple(map(str, range(self.network.num_services)))
        return self.trace.services if self.trace else self.inventory.services or numbers

    def summary(self) -> str:
        """What was read and assumed. Empty for a drawn scenario."""
        lines = [self.trace.summary()] if self.trace else []
        if self.inventory.assumed:
            lines += ["Assumed, from the config:", *(f"  {x}" for x in self.inventory.assumed)]
        return "\n".join(lines)

    def held_out(self) -> np.ndarray:
        """[episodes, frames, K, M, J] unseen demand. Each first frame is only an observation."""
        starts, scored = self._held_out_cuts()
        if self.trace is None:
            env = dataclasses.replace(self.env, frames=scored + 1)
            return self._draw(env, HELD_OUT_STREAM, len(starts))
        slots = self.config.scenario.slots_per_frame
        cut = np.stack([self.trace.counts[s : s + (scored + 1) * slots] for s in starts])
        return cut.reshape(len(cut), scored + 1, slots, *cut.shape[2:]).astype(np.float32)

    def held_out_origins(self) -> tuple[jax.Array, np.ndarray]:
        """Each held-out episode's key, and its first slot in the log."""
        starts, key = self._held_out_cuts()[0], self._key(HELD_OUT_STREAM)
        return jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(len(starts))), starts

    def _held_out_cuts(self) -> tuple[np.ndarray, int]:
        """The first slot of each episode, and the scored frames of one."""
        settings, slots = self.config.evaluation, self.config.scenario.slots_per_frame
        entries = slots * self.network.num_cells**2 * self.network.num_services
        budget = settings.eval_frames or max(FEWEST_EPISODES, EVALUATION_ENTRIES // entries)
        episodes = min(settings.eval_episodes, budget)
        scored = min(self.env.frames - 1, budget // episodes)
        if self.trace is None:
            return np.zeros(episodes, int), scored

        # An episode starts on the last frame of the one before, so no frame is scored twice.
        spans = _parts(self.config, self.trace)[1]
        available = [(stop - start) // slots - 1 for start, stop in spans]
        scored = min(scored, max(available), max(1, sum(available) // FEWEST_EPISODES))
        length = (scored + 1) * slots
        starts = [s for a, b in spans for s in range(a, b - length + 1, scored * slots)]
        picks = np.linspace(0, len(starts) - 1, min(episodes, len(starts))).round().astype(int)
        return np.array(starts)[picks], scored

    def training_sample(self, count: int) -> np.ndarray:
        """[count, M, J] slots spread over the training demand; fewer if a log has fewer."""
        if self.trace is None:
            frames = self._draw(dataclasses.replace(self.env, frames=1), SAMPLE_STREAM, count)
            return frames[:, 0, 0]
        end = _split(self.config, self.trace)
        picks = np.linspace(0, end - 1, min(count, end)).round().astype(int)
        return self.trace.counts[picks].astype(np.float32)

    def _draw(self, env: Env, stream: int, count: int) -> np.ndarray:
        return np.asarray(_episodes(env, self._key(stream), np.arange(count)))

    def _key(self, stream: int) -> jax.Array:
        return jax.random.fold_in(jax.random.key(self.config.scenario.scenario_seed), stream)


@jax.jit
def _episodes(env: Env, key: jax.Array, indices: jax.Array) -> jax.Array:
    return jax.vmap(lambda index: env.episode_demand(jax.random.fold_in(key, index)))(indices)


def make_env(config: Config | None = None, network: Network | None = None) -> Env:
    """The training environment of `config`, on the network that it draws or on your own."""
    return build_world(config or Config(), network).env


def build_world(
    config: Config,
    network: Network | None = None,
    trace: Trace | None = None,
    inventory: Inventory | None = None,
) -> World:
    """A run passes what it stored, so that it needs none of the original files."""
    if not isinstance(config, Config):
        raise InputError(f"config must be a Config, got {type(config).__name__}.")
    has_tables = config.files.sites or config.files.services
    if network is not None:
        check_network(network)
        config = config.replace(num_cells=network.num_cells, num_services=network.num_services)
        if has_tables and inventory is None:
            raise InputError("Give either a network or tables of sites and services, not both.")
    if inventory is None and network is None and (has_tables or config.log.trace):
        from ttosc_jax.data.network_tables import read_inventory  # Arrow is slow to load

        inventory = read_inventory(config)
    inventory = inventory or Inventory()
    if trace is None and config.log.trace is not None:
        trace = inventory.read_log(config)
    named = trace or inventory
    cells = len(named.cells) or config.scenario.num_cells
    services = len(named.services) or config.scenario.num_services
    if network is not None and (cells, services) != (network.num_cells, network.num_services):
        raise InputError(
            f"{config.log.label} has {cells} cells and {services} services, but the network "
            f"has {network.num_cells} and {network.num_services}."
        )
    config = config.replace(num_cells=cells, num_services=services)
    demand: Demand
    if trace is not None:
        demand, frames = _logged_demand(config, trace)
        config = config.replace(frames_per_episode=frames)
    elif inventory.weights is not None:
        demand = WeightedDemand.of(config.scenario, inventory.weights)
    else:
        demand = ZipfDemand.of(config.scenario)
    solver, frames = config.solver, config.scenario.frames_per_episode
    network = network or _filled(draw_network(config.scenario), inventory)
    env = Env(network, demand, float(solver.tolerance), solver.max_iterations, frames)
    world = World(config, env, trace, inventory)
    return _with_dynamics(world) if config.dynamics.changes_the_model else world


def _with_dynamics(world: World) -> World:
    config, inventory = world.config, world.inventory
    if config.dynamics.outages and inventory.outages is None:
        from ttosc_jax.data.outage_table import read_outages

        inventory = dataclasses.replace(inventory, outages=read_outages(config, world.cells))
    spread = config.dynamics.rate_spread
    env = DynamicEnv(
        **vars(world.env),
        downloads=Downloads.of(config, world.network),
        outages=Outages.of(config, inventory.outages, world.trace),
        rate_spread=jnp.float32(spread) if spread else None,
    )
    return World(config, env, world.trace, inventory)


def _filled(drawn: Network, inventory: Inventory) -> Network:
    given = inventory.given
    return dataclasses.replace(
        drawn, **{n: np.where(np.isnan(x), getattr(drawn, n), x) for n, x in given.items()}
    )


def _logged_demand(config: Config, trace: Trace) -> tuple[LoggedDemand, int]:
    """The earlier part of the log, and the frames of an episode: fewer if stretches are short."""
    slots = config.scenario.slots_per_frame
    spans = _parts(config, trace)[0]
    # The longest episode for which the stretches that hold half of the slots are long enough.
    lengths = np.sort([stop - start for start, stop in spans])
    typical = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
    frames = min(config.scenario.frames_per_episode, int(typical) // slots)
    starts = np.concatenate([np.arange(a, b - frames * slots + 1) for a, b in spans])
    counts = jnp.asarray(trace.counts[: _split(config, trace)])
    return LoggedDemand(counts, jnp.asarray(starts), int(trace.counts.max()), slots), frames


def _split(config: Config, trace: Trace) -> int:
    return round(config.log.train_share * len(trace.counts))


def _parts(config: Config, trace: Trace) -> list[list[tuple[int, int]]]:
    """The stretches of at least two frames before the split, and those after it."""
    split, needed = _split(config, trace), 2 * config.scenario.slots_per_frame
    edges = sorted({*trace.stretches.tolist(), split})
    spans = [(a, b) for a, b in itertools.pairwise(edges) if b - a >= needed]
    parts = [[s for s in spans if s[1] <= split], [s for s in spans if s[0] >= split]]
    for name, part in zip(("earlier", "later"), parts, strict=True):
        if not part:
            raise InputError(
                f"The {name} part of {config.log.label} has no two frames ({needed} slots) in a "
                f"row: the log has {len(trace.counts):,} slots of {config.log.slot_seconds:g} s in "
                f"{len(trace.stretches) - 1:,} stretch(es). Change --slot-seconds, or lower "
                "--slots-per-frame."
            )
    return parts
