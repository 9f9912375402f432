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
    "generalist": "generalist.policy:Generalist",
    "generalist_own_cell": "generalist.policy:OwnCellGeneralist",
    "clairvoyant": "planning:Clairvoyant",
    "gibbs": "planning:Gibbs",
}
# Those that a real system can run.
PLAYABLE = tuple(name for name in POLICIES if name != "clairvoyant")
GENERALISTS = ("generalist", "generalist_own_cell")
# Classes in `ttosc_jax`.
ALGORITHMS = {
    "ttosc": "core.ttosc:TTOSC",
    "ttosc_printed": "learners.printed:TTOSCPrinted",
    "marginal": "learners.marginal:Marginal",
    "ddpg": "learners.ddpg:DDPG",
    "ippo": "learners.ippo:IPPO",
    "mappo": "learners.mappo:MAPPO",
    "vdn": "learners.vdn:VDN",
    "qmix": "learners.qmix:QMIX",
    "pretrained": "learners.forecaster:Pretraining",
    "generalist": "learners.generalist:GeneralistTraining",
    "generalist_own_cell": "learners.generalist:OwnCellTraining",
}
