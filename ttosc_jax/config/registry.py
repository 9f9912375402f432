"""Every policy and learner by name. They are text here, so that checking a name loads no JAX."""

# Classes in `ttosc_jax.policies`.
POLICIES = {
    "cloud": "heuristics:Cloud",
    "random": "heuristics:Random",
    "greedy": "heuristics:Greedy",
    "popularity": "heuristics:Popularity",
    "hysteresis": "heuristics:Hysteresis",
    "static": "planning:Static",
    "planner": "planning:Planner",
    "clairvoyant": "planning:Clairvoyant",
    "gibbs": "planning:Gibbs",
}
# Classes in `ttosc_jax.learning`.
ALGORITHMS = {
    "ttosc": "ttosc:TTOSC",
    "marginal": "marginal:Marginal",
    "ddpg": "ddpg:DDPG",
}
