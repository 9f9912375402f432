"""The section that describes the agents and how they learn."""

from dataclasses import dataclass
from typing import Literal

from ttosc_jax.config.section import Section, setting


@dataclass(frozen=True)
class LearnerSettings(Section):
    """The agents. Frames and episodes count for each environment, since all move in lockstep."""

    hidden_units: int = 128
    """Units in a GRU layer."""
    gru_layers: int = setting(1, most=16)
    """GRU layers in an agent's network."""
    log_inputs: bool = True
    """Feed log(1 + count) to the networks, in place of the count."""
    scale_rewards: bool = True
    """Divide rewards by the slots of a frame and the mean cloud delay."""
    learning_rate: float = setting(0.008, most=10, positive=True)
    """The first step size of the Adam optimiser."""
    learning_rate_decay: float = setting(0.03, most=1)
    """The factor by which the step size falls over --anneal-episodes."""
    discount: float = setting(0.0, most=1)
    """The weight of the next frame's value against this frame's reward. marginal has none."""
    target_period: int = 20
    """Updates between two copies to the target network (ttosc)."""
    batch_size: int = 32
    """Observations in an agent's update."""
    updates_per_frame: int = 1
    """Updates after each frame, whatever the number of environments."""
    replay_size: int = 2_000
    """Transitions in the replay buffer, over all environments."""
    epsilon_start: float = setting(0.5, most=1)
    """The chance that an agent explores in the first episode (ttosc)."""
    epsilon_end: float = setting(0.01, most=1)
    """The chance that it explores after --anneal-episodes (ttosc)."""
    temperature: float = setting(0.025, most=1e6)
    """The scale of the exploring noise on each service's value. For marginal it falls to 0."""
    anneal_episodes: int = 22
    """Episodes over which exploration and the step size fall."""
    encoder: Literal["gru", "mlp"] = "gru"
    """What reads the last frame: GRU layers, or dense layers over all of its slots at once."""
    selection: Literal["knapsack", "greedy"] = "knapsack"
    """From values to a deployment: the exact knapsack, or filling by value per gigabyte."""
    double_q: bool = True
    """Double Q-learning: the online network, not the target one, picks the next deployment."""
    router_units: int = 64
    """Units in each of the two hidden layers of the actor and the critic that route (ddpg)."""
    router_learning_rate: float = setting(0.01, most=10, positive=True)
    """The critic's first step size; the actor's is a quarter of it (ddpg)."""
    router_updates: int = 4
    """Updates of the actor and the critic after each frame (ddpg)."""
    router_noise: float = setting(0.8, most=100)
    """The first deviation of the noise on the actor's logits; it falls to a third (ddpg)."""
    warm_start: bool = False
    """Begin with agents that deploy the best fixed plan, and not with random ones."""
    group_size: int = 8
    """Environments that share demand and compare their rewards; 1 is the paper's (ttosc)."""
    sampled_together: int = 8
    """Environments of a group that are sampled together, as they saw one demand (ttosc)."""
    clock: bool = False
    """Agents also observe the time of day."""
    observed_frames: int = setting(1, most=1000)
    """The latest frames that agents observe."""
    ppo_clip: float = setting(0.8, most=1e6, positive=True)
    """How far an episode's updates may move an action's probability (ippo, mappo)."""
    gae_lambda: float = setting(0.3, most=1)
    """From 0, where an advantage trusts the critic, to 1, where it trusts rewards (ippo, mappo)."""
    entropy_bonus: float = setting(0.005, most=1e6)
    """The first weight of the entropy in the loss; it falls to 0 (ippo, mappo)."""
    set_aside: float | None = setting(None, most=1)
    """The share of an exploring agent's scores that noise alone decides. [0; for ddpg 0.05]"""
    pretrain: bool = False
    """Start from random weights, on networks and demand of many kinds (generalist)."""
