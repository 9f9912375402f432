"""Every policy and learner by name. They are text here, so that checking a name loads no JAX."""

# Classes in `ttosc_jax.policies`.
POLICIES = {
    "cloud": "heuristics:Cloud",
    "random": "heuristics:Random",
    "greedy": "heuristics:Greedy",
    "popularity": "heuristics:Popularity",
    "hysteresis": "heuristics:Hysteresis",
    "lru": "caches:LRU",
    "lfu": "caches:LFU",
    "static": "planning:Static",
    "last_frame": "planning:LastFrame",
    "pretrained": "forecasting:Pretrained",
    "planner": "forecasting:Planner",
    "clairvoyant": "planning:Clairvoyant",
    "gibbs": "planning:Gibbs",
}
# Those that a real system can run.
PLAYABLE = tuple(name for name in POLICIES if name != "clairvoyant")
# Classes in `ttosc_jax.learning`.
ALGORITHMS = {
    "ttosc": "ttosc:TTOSC",
    "ttosc_printed": "printed:TTOSCPrinted",
    "marginal": "marginal:Marginal",
    "ddpg": "ddpg:DDPG",
    "ippo": "ippo:IPPO",
    "mappo": "mappo:MAPPO",
    "vdn": "vdn:VDN",
    "qmix": "qmix:QMIX",
    "pretrained": "forecaster:Pretraining",
}
