"""TTOSC on the paper's stack: NumPy environment and knapsack, CVXPY routing, PyTorch GRUs.

It plays one episode at a time, and takes the same sizes and schedules as the JAX trainer.
"""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ttosc_jax.config.whole import Config, Scenario
from ttosc_jax.core.network import Network
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.core.system import System
from ttosc_jax.dynamics.draws import draw_lasting_scores
from ttosc_jax.studies.benchmarks.qp_peers import cvxpy_flows, slot_problems


def episode_demand(scenario: Scenario, rng: np.random.Generator) -> Iterator[np.ndarray]:
    lasting, rho = draw_lasting_scores(scenario), scenario.drift_correlation
    zipf = np.arange(1.0, scenario.num_services + 1) ** -scenario.zipf_exponent
    users = rng.integers(*scenario.users, scenario.num_cells, endpoint=True)
    drift = rng.standard_normal(lasting.shape)
    for _ in range(scenario.frames_per_episode):
        parts = scenario.persistence**0.5 * lasting + (1 - scenario.persistence) ** 0.5 * drift
        scores = scenario.shared**0.5 * parts[0] + (1 - scenario.shared) ** 0.5 * parts[1:]
        chances = zipf[(-scores).argsort().argsort()] / zipf.sum()
        yield rng.multinomial(users, chances, (scenario.slots_per_frame, len(users)))
        drift = rho * drift + (1 - rho**2) ** 0.5 * rng.standard_normal(lasting.shape)


def knapsack(values: np.ndarray, sizes: list[int], capacity: int) -> np.ndarray:
    """[B, J] -> [B, J] bool, vectorised over the batch and the capacities."""
    best = np.zeros((len(values), capacity + 1))
    takes = np.zeros((len(sizes), *best.shape), bool)
    for j, size in enumerate(sizes):
        if size <= capacity:
            with_item = best[:, : capacity + 1 - size] + values[:, j, None]
            np.greater(with_item, best[:, size:], out=takes[j, :, size:])
            np.maximum(with_item, best[:, size:], out=best[:, size:])
    chosen = np.zeros(values.shape, bool)
    for row in range(len(values)):
        left = capacity
        for j in reversed(range(len(sizes))):
            if takes[j, row, left]:
                chosen[row, j], left = True, left - sizes[j]
    return chosen


class QNetwork(torch.nn.Module):
    def __init__(self, config: Config) -> None:
        super().__init__()
        services, self.learner = config.scenario.num_services, config.learner
        units = self.learner.hidden_units
        self.gru = torch.nn.GRU(services, units, self.learner.gru_layers, batch_first=True)
        self.output = torch.nn.Linear(units, services)

    def forward(self, counts: Any) -> Any:
        return self.output(self.gru(counts.log1p() if self.learner.log_inputs else counts)[1][-1])


class PaperStack:
    def __init__(self, config: Config, network: Network) -> None:
        torch.manual_seed(config.seed)
        self.config, self.network, self.rng = config, network, np.random.default_rng(config.seed)
        grid = Knapsack.of(network).inner
        self.sizes, self.capacity = grid.sizes.tolist(), grid.capacity.tolist()
        self.online = [QNetwork(config) for _ in self.capacity]
        self.target = copy.deepcopy(self.online)
        weights = [weight for agent in self.online for weight in agent.parameters()]
        self.adam = torch.optim.Adam(weights, fused=True)
        self.replay: list[tuple[Any, ...]] = []
        self.updates = 0

    def deploy(self, frames: np.ndarray) -> np.ndarray:
        """[B, K, M, J] -> [B, M, J]."""
        counts = torch.from_numpy(frames.astype(np.float32))
        return np.stack([self._choose(m, counts[:, :, m]) for m in range(len(self.online))], 1)

    def play(self, episode: int) -> None:
        learner, network = self.config.learner, self.network
        progress = min(episode / learner.anneal_episodes, 1)
        epsilon = learner.epsilon_start + (learner.epsilon_end - learner.epsilon_start) * progress
        decay = 1 + (learner.learning_rate_decay - 1) * progress
        self.adam.param_groups[0]["lr"] = learner.learning_rate * decay
        typical = self.config.scenario.slots_per_frame * float(System(network).cloud_s.mean())
        last = None
        for frame in episode_demand(self.config.scenario, self.rng):
            deployment = np.stack([self._random(capacity) for capacity in self.capacity])
            if last is not None:
                explores = self.rng.random((network.num_cells, 1)) < epsilon
                deployment = np.where(explores, deployment, self.deploy(last[None])[0])
                reward = sum(self._gain_s(deployment, slot) for slot in frame)
                reward /= typical if learner.scale_rewards else 1
                self.replay.append((last, deployment, reward, frame))
                del self.replay[: -learner.replay_size]
            if len(self.replay) >= learner.batch_size:
                for _ in range(learner.updates_per_frame):
                    self._update()
            last = frame

    def _choose(self, agent: int, counts: Any) -> np.ndarray:
        with torch.inference_mode():
            values = self.online[agent](counts).numpy()
        return knapsack(values, self.sizes, self.capacity[agent])

    def _random(self, free: int) -> np.ndarray:
        chosen = np.zeros(len(self.sizes), bool)
        for j in self.rng.permutation(len(self.sizes)):
            if self.sizes[j] <= free:
                chosen[j], free = True, free - self.sizes[j]
        return chosen

    def _gain_s(self, deployment: np.ndarray, demand: np.ndarray) -> float:
        problems = slot_problems(self.network, deployment, demand)
        return sum(p.saved_s(cvxpy_flows(p)) for p in problems) / max(demand.sum(), 1)

    def _update(self) -> None:
        learner = self.config.learner
        self.adam.zero_grad()
        for m, (online, target) in enumerate(zip(self.online, self.target, strict=True)):
            drawn = (self.replay[i] for i in self.rng.choice(len(self.replay), learner.batch_size))
            columns = zip(*((s[:, m], d[m], r, n[:, m]) for s, d, r, n in drawn), strict=True)
            seen, chosen, goal, after = (torch.tensor(np.array(c, np.float32)) for c in columns)
            if learner.discount > 0:
                with torch.no_grad():
                    best = torch.from_numpy(self._choose(m, after))
                    goal += learner.discount * (target(after) * best).sum(1)
            ((online(seen) * chosen).sum(1) - goal).square().mean().backward()
        self.adam.step()
        self.updates += 1
        if learner.discount > 0 and self.updates % learner.target_period == 0:
            self.target = copy.deepcopy(self.online)
