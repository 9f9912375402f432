"""Builds from a config the environment to train in, and the demand to be scored on."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ttosc_jax.config.registry import GENERALISTS
from ttosc_jax.config.scenario import Scenario
from ttosc_jax.config.whole import Config, config_or_default, is_given
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.demand import Demand
from ttosc_jax.core.env import Env, Solvers
from ttosc_jax.core.errors import InputError, check_type
from ttosc_jax.core.network import Network
from ttosc_jax.core.observation import Layout
from ttosc_jax.core.system import System
from ttosc_jax.dynamics.daily import Clock, DailyDemand
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.dynamics.draws import draw_network
from ttosc_jax.dynamics.movement import MovingDemand
from ttosc_jax.dynamics.outages import Outages, down_by_slot
from ttosc_jax.dynamics.regimes import Regimes
from ttosc_jax.dynamics.tastes import WeightedDemand, zipf_demand
from ttosc_jax.dynamics.user_demand import UserDemand
from ttosc_jax.dynamics.variants import Variants, sample_of
from ttosc_jax.inputs.inventory import Inventory
from ttosc_jax.inputs.topology.paths import links_on_ways
from ttosc_jax.inputs.trace import Trace
from ttosc_jax.model.charges import Meters
from ttosc_jax.model.checked import system_of
from ttosc_jax.model.pool import split_by
from ttosc_jax.model.queue import QueueModel
from ttosc_jax.model.rules import Rules
from ttosc_jax.planning.allocation import next_shares
from ttosc_jax.planning.placement.gains import played_gains
from ttosc_jax.routing.choice import describe_path
from ttosc_jax.routing.scheduler import route
from ttosc_jax.scenarios.costs import meters_for
from ttosc_jax.scenarios.splits import (
    Episodes,
    SplitLog,
    drawn_past,
    drawn_slots,
    evenly,
    pasts_of_day,
    scored_episodes,
    stream_key,
)
from ttosc_jax.support.user_objects import NO_PARTS, UserObject, UserParts


@dataclasses.dataclass(frozen=True)
class World:
    config: Config  # with the sizes that the network and the log allow
    env: Env
    log: SplitLog | None
    inventory: Inventory
    user: UserParts = NO_PARTS

    @property
    def learner_name(self) -> str:
        return self.user.learner.name if self.user.learner else self.config.algorithm

    @property
    def trace(self) -> Trace | None:
        return self.log.trace if self.log else None

    @property
    def network(self) -> Network:
        return self.env.network

    @property
    def rules(self) -> Rules | None:
        return Rules(**self.inventory.rules) if self.inventory.rules else None

    def with_rules(self, **rules: Any) -> "World":
        inventory = dataclasses.replace(self.inventory, rules=self.inventory.rules | rules)
        return dataclasses.replace(self, inventory=inventory)

    def with_cloud(self, capacity: float | None) -> "World":
        """Whose cloud takes so many requests a second."""
        inventory = dataclasses.replace(self.inventory, cloud_capacity=capacity)
        return (
            self if capacity is None else dataclasses.replace(self, inventory=inventory).changed()
        )

    @property
    def is_fenced(self) -> bool:
        """Whether a replica is kept to its share of the site's cores."""
        return self.env.checked.has_cores and not self.env.split.shares_cores

    @property
    def user_model(self) -> CostModel | None:
        """The one that no setting names."""
        return self.env.system.model if self.config.costs.delay_model == "paper" else None

    @property
    def cells(self) -> tuple[str, ...]:
        numbers = tuple(map(str, range(self.network.num_cells)))
        return self.trace.cells if self.trace else self.inventory.cells or numbers

    @property
    def services(self) -> tuple[str, ...]:
        numbers = tuple(map(str, range(self.network.num_services)))
        return self.trace.services if self.trace else self.inventory.services or numbers

    def summary(self) -> str:
        """The path that routing takes, and what was read and assumed."""
        lines = [describe_path(self.env.system)]
        lines += [self.trace.summary()] if self.trace else []
        lines += self.inventory.unused
        if self.env.split.shares_cores:
            lines.append("All services share each site's cores, and each link.")
        elif self.env.checked.has_cores:
            lines.append("The sites have cores, so each replica is a queue on its share of them.")
        elif self.network.cores is not None:
            lines.append("The sites' cores are not used, since the delay model is not queue.")
        if self.inventory.assumed:
            lines += ["Assumed, from the config:", *(f"  {x}" for x in self.inventory.assumed)]
        return "\n".join(lines)

    def episodes(self) -> Episodes:
        """The unseen demand of the config's split."""
        settings, scenario = self.config.evaluation, self.config.scenario
        days = (scenario.scenario_seed, scenario.day_frames)
        return scored_episodes(self.env, self.log, settings, *days)

    def history(self, count: int) -> np.ndarray:
        """[count, M, J] slots spread over the training demand; fewer if a log has fewer."""
        if self.log:
            return evenly(self.log.history, count).astype(np.float32)
        return drawn_slots(self.env, self.config.scenario.scenario_seed, count)

    def past(self) -> np.ndarray:
        """[F, K, M, J] the end of a log's training part; else a few episodes in a row."""
        if self.log:
            return self.log.past([self.log.scored[0]])[0]
        return drawn_past(self.env, self.config.scenario.scenario_seed)

    @property
    def pasts(self) -> Callable[[Episodes], np.ndarray] | None:
        """Gives what led up to each episode, [E, F, K, M, J]. None where `past` serves all."""
        seed, log = self.config.scenario.scenario_seed, self.log
        if log:
            return lambda episodes: log.past(episodes.starts)
        if isinstance(self.env.demand, DailyDemand):
            return lambda x: pasts_of_day(self.env, seed, self.past(), x.time_of_day[:, 0])
        return None

    def changed(self, **settings: Any) -> "World":
        """With other settings, on the same network and log."""
        config, model = self.config.replace(**settings), self.user_model
        seen = self.log.seen if self.log else 0
        return build_world(config, self.network, model, self.trace, self.inventory, seen, self.user)


def make_env(
    config: Config | None = None,
    network: Network | None = None,
    *,
    model: CostModel | None = None,
    demand: Any = None,
) -> Env:
    """Build the training environment of a config, with pure `reset` and `step` functions.

    Args:
        config: The settings, by default `Config()`.
        network: In place of the one that the config draws.
        model: The delay at a server, by default the paper's.
        demand: A pure function `(key, frames)` that gives an episode's task counts
            `[frames, K, M, J]`, in place of the config's demand.
    """
    return build_world(config, network, model, user=UserParts.of(demand=demand)).env


def build_world(
    config: Config | None,
    network: Network | None = None,
    model: CostModel | None = None,
    trace: Trace | None = None,
    inventory: Inventory | None = None,
    seen: int = 0,
    user: UserParts = NO_PARTS,
) -> World:
    """A run passes what it stored, so that it needs none of the original files."""
    config = config_or_default(config)
    has_tables = config.files.name_a_network
    if network is None and user.networks and not has_tables:
        network = held_out_network(user.networks, config.scenario.scenario_seed)
    if network is not None:
        check_type("network", network, Network)
        config = config.replace(num_cells=network.num_cells, num_services=network.num_services)
        if has_tables and inventory is None:
            raise InputError("Give either a network or tables of sites and services, not both.")
        if inventory is None:
            inventory = Inventory(network.cells or (), network.services or ())
    if inventory is None and (has_tables or config.log.is_given):
        from ttosc_jax.inputs.network_tables import read_inventory  # Arrow is slow to load

        sections = (config.log, config.scenario, config.files)
        inventory = read_inventory(*sections, is_given(config, "cloud_ghz"))
    inventory = inventory or Inventory()
    if "cores" in inventory.given and not is_given(config, "delay_model") and not model:
        config = config.replace(delay_model="queue")
    config = _with_sharing(config, "cores" in inventory.given)
    if trace is None and config.log.is_given:
        trace = inventory.read_log(config.log, config.scenario, config.files)
        if network is not None:
            inventory.warn_of_mismatch(trace, config.log.label)
    named = trace or inventory
    cells = len(named.cells) or config.scenario.num_cells
    services = len(named.services) or config.scenario.num_services
    if network is not None and (cells, services) != (network.num_cells, network.num_services):
        raise InputError(
            f"{config.log.label} has {cells} cells and {services} services, but the network "
            f"has {network.num_cells} and {network.num_services}."
        )
    config = config.replace(num_cells=cells, num_services=services)
    scenario, dynamics, solver = config.scenario, config.dynamics, config.solver
    split, slots = config.evaluation.split, scenario.slots_per_frame
    log = SplitLog(trace, config.log, split, slots, seen) if trace else None
    demand: Demand
    if log or user.demand:
        _check_not_synthetic(scenario, bool(log), bool(user.demand))
    if log:
        demand, frames = log.training(scenario.frames_per_episode)
        config = config.replace(frames_per_episode=frames)
    elif user.demand:
        demand = UserDemand.of(user.demand, scenario)
    else:
        demand = _synthetic(scenario, inventory)
    network = network or _filled(draw_network(scenario), inventory)
    if dynamics.outages and inventory.outages is None:
        from ttosc_jax.inputs.outage_table import read_outages

        names = named.cells or tuple(map(str, range(cells)))
        table = read_outages(dynamics.outages, config.log, config.files, names)
        inventory = dataclasses.replace(inventory, outages=table)
    system, meters = costed(config, network, model, inventory)
    env = Env(
        network,
        demand,
        Solvers(route, next_shares, played_gains),
        float(solver.tolerance),
        solver.max_iterations,
        frames=config.scenario.frames_per_episode,
        downloads=Downloads.of(dynamics, scenario, config.log.slot_seconds, network),
        outages=Outages.of(dynamics, _planned(config, inventory.outages, trace)),
        rate_spread=np.float32(dynamics.rate_spread) if dynamics.rate_spread else None,
        checked=system.checked,
        charges=system.charges,
        split=system.split,
        meters=meters,
        routing=str(solver.routing),
        layout=layout_of(config),
        clock=_clock(scenario, log) if config.learner.clock else None,
        from_log=bool(log),
        variants=_variants(config, user, system),
    )
    return World(config, env, log, inventory, user)


def _with_sharing(config: Config, has_cores: bool) -> Config:
    """Processes take any idle core, and requests any idle link, unless the user says otherwise."""
    if has_cores and config.costs.delay_model == "queue":
        if not is_given(config, "link_split"):
            config = config.replace(link_split="shared")
        if not is_given(config, "cpu_split") and config.costs.link_split == "shared":
            config = config.replace(cpu_split="shared")
    if config.costs.cpu_split != "shared":
        return config
    if is_given(config, "link_split") and config.costs.link_split != "shared":
        raise InputError("With cpu_split shared, link_split has to be shared too.")
    return config.replace(link_split="shared")


def held_out_network(function: UserObject, seed: int) -> Network:
    """One of a user's, from a key that training never has."""
    return sample_of(function, stream_key(seed, "held_out")[None])[0]


def _variants(config: Config, user: UserParts, system: System) -> Variants | Regimes | None:
    asked = {
        "draw_networks": config.scenario.draw_networks,
        "networks=": user.networks,
        "pretrain": config.learner.pretrain,
    }
    if not (names := [name for name, given in asked.items() if given]):
        return None
    clashes = dict.fromkeys(names[1:], True) | {
        "energy_weight or money_weight": system.charges,
        "tables of sites and services": config.files.name_a_network and not user.networks,
    }
    if config.learner.pretrain:
        clashes |= {
            f"algorithm={config.algorithm!r}": config.algorithm not in GENERALISTS,
            "a log or demand=": config.log.is_given or user.demand,
            "pull_mbps": config.dynamics.pull_mbps,
        }
    for other in (other for other, given in clashes.items() if given):
        raise InputError(f"{names[0]} draws networks of its own, and does not go with {other}.")
    return Regimes() if config.learner.pretrain else Variants.of(user.networks or config.scenario)


def layout_of(config: Config) -> Layout:
    learner = config.learner
    return Layout(learner.observed_frames, bool(config.dynamics.pull_mbps), learner.clock)


def _synthetic(scenario: Scenario, inventory: Inventory) -> Demand:
    weights = inventory.weights
    base = zipf_demand(scenario) if weights is None else WeightedDemand.weighted(scenario, weights)
    if scenario.mobility:
        return MovingDemand.of(scenario, base, inventory.coordinates)
    return DailyDemand.of(scenario, base) if scenario.day_phases > 1 else base


def _check_not_synthetic(scenario: Scenario, logged: bool, from_user: bool) -> None:
    if logged and from_user:
        raise InputError("Give either a function as demand or a log, not both.")
    source = "from a log" if logged else "your own"
    if scenario.mobility:
        raise InputError(f"mobility moves synthetic users, but this demand is {source}.")
    if scenario.day_phases > 1:
        raise InputError(f"day_phases shapes synthetic demand, but this demand is {source}.")


def _clock(scenario: Scenario, log: SplitLog | None) -> Clock:
    times = log and log.time_of_day()
    if log and times is None:
        raise InputError("This run does not hold its log's times, which --clock needs.")
    return Clock(np.int32(scenario.day_frames), times)


def costed(
    config: Config, network: Network, model: CostModel | None, inventory: Inventory | None = None
) -> tuple[System, Meters | None]:
    """The network under the config's section for costs."""
    costs, slot_s = config.costs, config.log.slot_seconds
    tariff = inventory.tariff if inventory else {}
    meters = meters_for(costs, config.scenario, slot_s, network, tariff)
    if costs.delay_model != "paper":
        given, model = model, QueueModel(slot_s)
        if given not in (None, model):
            raise InputError(
                f"delay_model is queue, so model must not be given as well: {given!r}."
            )
    system = system_of(network, model)._replace(charges=meters and meters.weighted)
    tabled = _pooled(inventory, network) if inventory else {}
    return split_by(system, costs.cpu_split, costs.link_split, **tabled), meters


def _pooled(inventory: Inventory, network: Network) -> dict[str, Any]:
    """The fields of a `Pool` that tables give."""
    found: dict[str, Any] = {"cloud_capacity": inventory.cloud_capacity}
    if inventory.p95_ms is not None:
        found["targets_s"] = tuple(np.nan_to_num(inventory.p95_ms / 1000, nan=np.inf).tolist())
    if inventory.hops is not None and network.cores is not None:
        found["hops"] = links_on_ways(inventory.hops, network.num_cells)
        found["hops_digest"] = hashlib.sha256(inventory.hops.tobytes()).hexdigest()
    return found


def _planned(config: Config, table: np.ndarray | None, trace: Trace | None) -> np.ndarray | None:
    if table is None:
        return None
    scenario, length_s = config.scenario, config.log.slot_seconds
    if trace and not trace.starts_s:
        raise InputError(
            "This run does not hold its log's times, which --outages needs. Add --trace."
        )
    slots = np.arange(scenario.slots_per_frame * scenario.frames_per_episode)
    starts_s = trace.times_s(length_s) if trace else length_s * slots
    return down_by_slot(table, starts_s, length_s, scenario.num_cells)


def _filled(drawn: Network, inventory: Inventory) -> Network:
    given = dict(inventory.given)
    cloud_ms = given.pop("cloud_ms", None)
    filled = {
        name: np.where(np.isnan(x), getattr(drawn, name), x) if np.isnan(x).any() else x
        for name, x in given.items()
    }
    network = dataclasses.replace(drawn, **filled)
    if cloud_ms is None:
        return network
    usual_ms = 1000 * System(network).cloud_work_s
    return dataclasses.replace(network, cloud_ms=np.where(np.isnan(cloud_ms), usual_ms, cloud_ms))
