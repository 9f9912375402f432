"""Rules, against enumeration and a plain statement of what each means."""

import dataclasses

import jax
import numpy as np
import pytest
from reference import all_plans, by_daqp, frame_delay, random_network, service_cost

import ttosc_jax as tt
from ttosc_jax.planning.placement.limits import Limits

CELLS, SERVICES = 3, 5  # as in test_planning.py, whose compiled programs then serve


def keeps(network, rules, plans):
    """[N] for `plans` [N, M, J]."""
    fine, replicas = (plans @ network.service_gb <= network.storage_gb + 1e-9).all(1), plans.sum(1)
    if network.memory_gb is not None:
        fine &= (plans @ network.service_memory_gb <= network.memory_gb + 1e-9).all(1)
    if rules.pinned is not None:
        fine &= plans[:, rules.pinned].all(1)
    if rules.forbidden is not None:
        fine &= ~plans[:, rules.forbidden].any(1)
    if rules.min_replicas is not None:
        fine &= (replicas >= rules.min_replicas).all(1)
    if rules.max_replicas is not None:
        fine &= (replicas <= rules.max_replicas).all(1)
    if rules.max_changes is not None:
        fine &= (plans != rules.today).sum((1, 2)) <= rules.max_changes
    return fine


def random_case(seed):
    rng, shape = np.random.default_rng(seed), (CELLS, SERVICES)
    network = random_network(rng, *shape, slow=seed % 2, uneven=seed % 4 < 2, storage_gb=0.7)
    plans = all_plans(network)
    options = {
        "memory": None,
        "pinned": rng.random(shape) < 0.1,
        "forbidden": rng.random(shape) < 0.2,
        "min_replicas": rng.choice([0, 0, 0, 1, 2], SERVICES),
        "max_replicas": rng.choice([1, 1, 2, np.inf], SERVICES),
        "max_changes": int(rng.integers(1, 6)),
    }
    given = {name: x for name, x in options.items() if rng.random() < 0.5}
    if given.pop("memory", 0) is None:
        memory = {
            "memory_gb": rng.integers(3, 9, CELLS),
            "service_memory_gb": rng.integers(1, 5, 5),
        }
        network = dataclasses.replace(network, **memory)
    rules = tt.Rules(**given, today=plans[rng.integers(len(plans))])
    frame = rng.poisson(rng.exponential([2, 10, 60][seed % 3], shape), (2, *shape))
    return network, rules, frame, plans[keeps(network, rules, plans)]


def least_delay(network, frame, plans):
    known = {}

    def share(plan, j):
        key = (j, *(plan[:, j] * plan.sum(1)))
        if key not in known:
            known[key] = np.mean(
                [service_cost(network, plan, n, j, by_daqp) / n.sum() for n in frame]
            )
        return known[key]

    return min(sum(share(plan, j) for j in range(SERVICES)) for plan in plans)


def test_random_rules_are_kept_near_the_optimum_or_refused():
    excess, refused = [], 0
    for network, rules, frame, plans in map(random_case, range(36)):
        if not len(plans):
            with pytest.raises(ValueError, match="cannot all hold"):
                tt.plan_deployment(network, frame, rules=rules)
            refused += 1
            continue
        plan = np.asarray(tt.plan_deployment(network, frame, rules=rules, restarts=2))
        assert keeps(network, rules, plan[None])[0]
        excess.append(frame_delay(network, plan, frame) / least_delay(network, frame, plans) - 1)
    print(f"{len(excess)} cases: mean excess {np.mean(excess):.2e}, worst {max(excess):.2e}")
    assert np.mean(excess) < 0.01
    assert 0 < refused < 18


@pytest.mark.parametrize("split", ["equal", "best"])
def test_the_bound_prices_every_rule_and_stays_below_the_optimum(split):
    closed = []
    for seed in range(4):
        # All kinds at once, on networks that differ only in their links, so one program serves.
        rng, shape = np.random.default_rng(seed), (CELLS, SERVICES)
        network = dataclasses.replace(
            random_network(np.random.default_rng(0), *shape, uneven=False, storage_gb=0.9),
            link_mbps=rng.uniform(5, 100, (CELLS, CELLS)),
            memory_gb=[5, 6, 7],
            service_memory_gb=[3, 2, 3, 2, 3],
        )
        pinned, forbidden = np.zeros((2, *shape), bool)
        pinned[seed % 3, 4] = forbidden[seed % 3, 0] = True
        counts = {"min_replicas": [0, 0, 0, 2, 0], "max_replicas": [1, 1, 3, 3, 3]}
        rules = tt.Rules(pinned=pinned, forbidden=forbidden, today=pinned, max_changes=4, **counts)
        frame, plans = rng.poisson([30, 20, 10, 1, 1], (2, *shape)), all_plans(network)
        optimum = least_delay(network, frame, plans[keeps(network, rules, plans)])
        if split == "best":  # which cannot be enumerated
            plan = tt.plan_deployment(network, frame, rules=rules, restarts=1)
            share = tt.allocate_cpu(network, plan, frame)
            optimum = float(tt.schedule(network, plan, frame, cpu_share=share).delay.mean())
        bound_s = float(tt.lower_bound(network, frame, rules=rules, cpu_split=split))
        assert bound_s <= optimum
        plain = dataclasses.replace(network, memory_gb=None)
        free_s = float(tt.lower_bound(plain, frame, cpu_split=split))
        closed.append((bound_s - free_s) / (optimum - free_s))
    print(f"the rules close {np.round(closed, 2)} of the gap")
    assert np.mean(closed) > (0.8 if split == "equal" else 0.1)


def named(**more):
    network = random_network(np.random.default_rng(0), CELLS, SERVICES)
    sizes = [0.4, 0.3, 0.1, 0.1, 0.1]
    return dataclasses.replace(
        network, service_gb=sizes, cells=[*"abc"], services=[*"vwxyz"], **more
    )


def pairs(*listed):
    marks = np.zeros((CELLS, SERVICES), bool)
    marks[*np.transpose(listed)] = True
    return marks


@pytest.mark.parametrize(
    ("rules", "conflict"),
    [
        (
            {"pinned": pairs((0, 0), (0, 1), (1, 2)), "min_replicas": [0, 0, 1, 1, 1]},
            "service 'v' is pinned to site 'a'; service 'w' is pinned to site 'a'; site 'a' has "
            "0.6 GB of storage",
        ),
        (
            {"min_replicas": [0, 0, 2, 1, 0], "forbidden": pairs((0, 2), (2, 2), (1, 3))},
            "service 'x' has min_replicas 2; service 'x' is forbidden on site 'a'; service 'x' is "
            "forbidden on site 'c'",
        ),
        (
            {"min_replicas": [0, 0, 2, 0, 0], "today": pairs((0, 0)), "max_changes": 1},
            "service 'x' has min_replicas 2; max_changes is 1",
        ),
        (
            {"min_replicas": [0, 0, 0, 0, 4]},
            "service 'z' has min_replicas 4, but there are 3 sites",
        ),
    ],
)
def test_a_conflict_names_its_rules_and_no_others(rules, conflict):
    with pytest.raises(ValueError, match="These rules cannot all hold") as error:
        tt.lower_bound(named(), np.ones((1, CELLS, SERVICES)), rules=tt.Rules(**rules))
    assert str(error.value).endswith(f": {conflict}.")


def test_a_tight_packing_is_found_where_the_greedy_one_fails():
    sizes = [0.3, 0.3, 0.2, 0.2, 0.2]
    network = dataclasses.replace(named(), service_gb=sizes, storage_gb=[0.6, 0.6, 0])
    rules = tt.Rules(min_replicas=[1] * SERVICES)
    assert keeps(network, rules, Limits(network, rules).mended(pairs((0, 0)))[None])[0]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"pinned": np.ones(SERVICES)}, "pinned"),
        ({"forbidden": 2 * pairs((0, 0))}, "forbidden.* 0 or 1"),
        ({"min_replicas": [0, 0, 0.5, 0, 0]}, r"min_replicas\[2\]"),
        ({"max_replicas": [1, -1, 1, 1, 1]}, r"max_replicas\[1\]"),
        ({"max_changes": 2}, "give today"),
    ],
)
def test_bad_rules_are_refused_by_name(rules, message):
    with pytest.raises(ValueError, match=message):
        tt.plan_deployment(named(), np.ones((1, CELLS, SERVICES)), rules=tt.Rules(**rules))


def test_policies_keep_rules_also_under_jit_or_refuse():
    network = named(memory_gb=[4, 4, 4], service_memory_gb=[1, 1, 3, 3, 1])
    rules = tt.Rules(pinned=pairs((2, 1)), max_replicas=[1] * SERVICES)
    history = np.random.default_rng(0).poisson(9, (2, 2, CELLS, SERVICES))
    for name in ("planner", "pretrained", "last_frame", "static"):
        policy = tt.make_policy(name, network, history, rules=rules)
        step = jax.jit(policy.step) if name == "last_frame" else policy.step
        plan = np.asarray(step(policy.init(), history[-1])[1])
        assert keeps(network, rules, plan[None])[0]
        assert plan.sum() > 2
    for name in ("popularity", "gibbs", "lru"):
        with pytest.raises(ValueError, match=f"{name}' cannot keep these rules: memory_gb\\."):
            tt.make_policy(name, network, history)
    with pytest.raises(ValueError, match="Agents cannot keep"):
        tt.run_training(tt.Config(num_envs=1), network=network, quiet=True)
