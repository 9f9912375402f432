"""The model in plain NumPy and CVXPY, written from the paper without the package's code."""

import dataclasses
import itertools

import lazy_loader
import numpy as np

from ttosc_jax import Network

# On first use, so that the tests for a GPU run without them.
cp, daqp = map(lazy_loader.load, ("cvxpy", "daqp"))

LOADS = {"usual": (6, 0.8), "heavy": (400, 1), "sparse": (2, 0.15), "fractional": (0.3, 0.8)}
NO_LINK_S = 1e9  # finite, so that a share of 0 costs 0


def random_network(rng, cells, services, *, uneven=True, slow=False, storage_gb=0.6):
    return Network(
        service_gb=rng.integers(1, 6, services) / 10,
        task_mbit=8.0 * rng.integers(1, 6, services),
        task_gcycles=rng.integers(1, 6, services),
        storage_gb=np.full(cells, storage_gb),
        cpu_ghz=np.exp(rng.uniform(np.log(2), np.log(200), cells)) if uneven else [50] * cells,
        link_mbps=rng.uniform(*((5, 100) if slow else (500, 1000)), (cells, cells)),
        cloud_mbps=rng.uniform(3, 10, cells),
        cloud_ghz=10,
    )


def with_latency(network, seed):
    rng, cells = np.random.default_rng(seed), network.num_cells
    lags = {"latency_ms": (cells, cells), "cloud_latency_ms": cells}
    return dataclasses.replace(network, **{k: rng.uniform(0, 400, n) for k, n in lags.items()})


def regimes(cells):
    """Networks, deployments and slots: each load, on uneven CPUs, on slow links and with ties."""
    for seed in range(16):
        rng = np.random.default_rng([cells, seed])
        mean, share = list(LOADS.values())[seed % 4]
        network = random_network(rng, cells, 4, uneven=seed < 12, slow=seed % 8 > 3)
        demand = rng.exponential(mean, (cells, 4)) * (rng.random((cells, 4)) < share)
        if seed >= 12:
            same = {"link_mbps": np.full((cells, cells), 100), "cloud_mbps": np.full(cells, 5)}
            network, demand = dataclasses.replace(network, **same), mean * (demand > 0)
        yield network, rng.random((cells, 4)) < [0.05, 0.2, 0.5, 1], demand


def coefficients(network, deployment, j):
    """Transfer [M, M], delay for each task of load [M], and cloud delay [M], of service j."""
    cells, hosted = len(deployment), deployment.sum(1)
    transfer = np.zeros((cells, cells))
    for m, n in itertools.permutations(range(cells), 2):
        link = network.link_mbps[m, n]
        transfer[m, n] = network.task_mbit[j] * hosted[n] / link if link else NO_LINK_S
        transfer[m, n] += network.latency_ms[m, n] / 1000
    cloud = network.task_mbit[j] / network.cloud_mbps + network.task_gcycles[j] / network.cloud_ghz
    cloud += network.cloud_latency_ms / 1000
    return transfer, network.task_gcycles[j] * hosted / network.cpu_ghz, cloud


def slot_delay(network, deployment, demand, routing):
    """Equations (4) to (8)."""
    routing, total = np.asarray(routing, float), 0.0
    for j in range(demand.shape[1]):
        transfer, per_task, cloud = coefficients(network, deployment, j)
        edge = transfer + per_task * (demand[:, j] @ routing[j, :, :-1])
        total += demand[:, j] @ ((routing[j, :, :-1] * edge).sum(1) + routing[j, :, -1] * cloud)
    return total / demand.sum() if demand.any() else 0.0


def routed_delay(network, deployment, demand, routing, busy_s):
    """`slot_delay` under any `busy_s(load, speed)`."""
    flows, total = np.asarray(routing, float) * demand.T[..., None], 0.0
    for j, own in enumerate(flows):
        transfer, per_task, cloud = coefficients(network, deployment, j)
        total += (own[:, :-1] * transfer).sum() + own[:, -1] @ cloud
        there = deployment[:, j]
        total += busy_s(own[:, :-1].sum(0)[there], 1 / per_task[there]).sum()
    return total / demand.sum()


def descended_delay(network, deployment, demand, busy_s, load_at, sweeps=12):
    """That of a feasible routing, and near the least at scales where CVXPY fails.

    Origins take turns to route at their best. `load_at(price, speed)` inverts the marginal delay.
    """
    held = deployment | ~deployment.any(1)[:, None]  # an empty server would have no speed
    each = (coefficients(network, held, j) for j in range(demand.shape[1]))
    transfer, per_task, cloud = map(np.array, zip(*each, strict=True))
    flows = np.zeros(transfer.shape)
    for m in [*range(len(demand))] * sweeps:
        others = flows.sum(1) - flows[:, m]

        def sent(price, m=m, others=others):
            worth = load_at((price[:, None] - transfer[:, m]).clip(0), 1 / per_task)
            return (worth - others).clip(0) * deployment.T

        low, high = cloud[:, m] * 1e-30, cloud[:, m]
        for _ in range(60):
            middle = np.sqrt(low * high)
            enough = sent(middle).sum(1) > demand[m]
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        wanted = sent(high)
        flows[:, m] = wanted * (demand[m] / wanted.sum(1).clip(demand[m] + 1e-300))[:, None]
    shares = flows / demand.T[..., None].clip(1e-300)
    rest = 1 - shares.sum(-1, keepdims=True)
    routing = np.concatenate([shares, np.where(rest > 1e-12, rest, 0)], -1)
    return routed_delay(network, deployment, demand, routing, busy_s)


def convex_cost(busy_s):
    """A solver for any `busy_s(load, speed)` that CVXPY can express."""

    def solve(saving, per_task, tasks):
        flows = cp.Variable(saving.shape, nonneg=True)
        cost = cp.sum(busy_s(flows.sum(axis=0), 1 / per_task)) - cp.multiply(saving, flows).sum()
        problem = cp.Problem(cp.Minimize(cost), [flows.sum(axis=1) <= tasks])
        return problem.solve(solver="CLARABEL")

    return solve


by_cvxpy = convex_cost(lambda load, speed: cp.multiply(1 / speed, cp.square(load)))


def queue_cost(slot_s):
    return convex_cost(lambda x, s: slot_s * (cp.inv_pos(1 - cp.multiply(x, 1 / s / slot_s)) - 1))


def by_daqp(saving, per_task, tasks):
    """Fast enough for brute force."""
    cells, replicas = saving.shape
    hessian = np.kron(np.ones((cells, cells)), np.diag(2 * per_task))
    rows = np.kron(np.eye(cells), np.ones(replicas))
    upper = np.r_[np.full(saving.size, 1e30), tasks]
    lower = np.r_[np.zeros(saving.size), np.full(cells, -1e30)]
    ridge, kinds = 1e-7 * np.eye(saving.size), np.zeros(len(upper), "i")
    flows, _, status, _ = daqp.solve(hessian + ridge, -saving.ravel(), rows, upper, lower, kinds)
    assert status == 1
    return flows @ hessian @ flows / 2 - saving.ravel() @ flows


def service_cost(network, deployment, demand, j, solve):
    transfer, per_task, cloud = coefficients(network, deployment, j)
    there, busy = deployment[:, j], demand[:, j] > 0
    cost = cloud @ demand[:, j]
    if there.any() and busy.any():
        saving = (cloud[:, None] - transfer)[busy][:, there]
        cost += solve(saving, per_task[there], demand[busy, j].astype(float))
    return cost


def optimal_delay(network, deployment, demand, solve=by_cvxpy):
    costs = (service_cost(network, deployment, demand, j, solve) for j in range(demand.shape[1]))
    return sum(costs) / demand.sum() if demand.any() else 0.0


def frame_delay(network, deployment, frame, solve=by_daqp):
    return np.mean([optimal_delay(network, deployment, n, solve) for n in frame if n.any()])


def subsets(count):
    return np.array(list(itertools.product([False, True], repeat=count)))


def all_plans(network):
    sets = subsets(network.num_services)
    options = [sets[sets @ network.service_gb <= limit + 1e-9] for limit in network.storage_gb]
    return np.array([*itertools.product(*options)])


def brute_force_delay(network, frame, solve=by_daqp):
    """The least frame delay over every deployment that fits."""
    slots, known = [slot for slot in frame if slot.any()], {}

    def share(deployment, j):
        # A service's cost depends only on how many services each of its servers holds.
        key = (j, *(deployment[:, j] * deployment.sum(1)))
        if key not in known:
            costs = [service_cost(network, deployment, n, j, solve) / n.sum() for n in slots]
            known[key] = np.mean(costs)
        return known[key]

    plans = all_plans(network)
    return min(sum(share(plan, j) for j in range(network.num_services)) for plan in plans)
