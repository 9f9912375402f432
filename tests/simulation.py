"""docs/dynamics.md and queues, a request at a time. They share no code with ours."""

import collections
import heapq

import numpy as np
import simpy


def simulate(network, deployments, demand, up, routing_for, *, pull_mbps, slot_s, rng):
    """One episode. `demand` [slots, M, J], `up` [slots, M], and a deployment for each frame.

    Returns what served in each slot, and each slot's task delays.
    """
    clock, (slots, cells, services) = simpy.Environment(), demand.shape
    left_mbit = [dict.fromkeys(np.flatnonzero(row), 0.0) for row in deployments[0]]
    serving, delays = np.zeros(demand.shape, bool), [[] for _ in range(slots)]

    def pull(server, slot):
        budget = pull_mbps * slot_s * up[slot, server]
        for service in sorted(left_mbit[server], key=lambda j: (left_mbit[server][j], j)):
            taken = min(budget, left_mbit[server][service])
            left_mbit[server][service] -= taken
            budget -= taken

    def task(slot, origin, service, shares, crowd):
        began, node = clock.now, rng.choice(cells + 1, p=shares / shares.sum())
        crowd[service, node] += 1
        yield clock.timeout(0)  # until all of the slot's tasks have chosen
        mbit, gcycles = network.task_mbit[service], network.task_gcycles[service]
        if node == cells:
            yield clock.timeout(mbit / network.cloud_mbps[origin])
            yield clock.timeout(gcycles / network.cloud_ghz)
        else:
            hosted = serving[slot, node].sum()
            if node != origin:
                yield clock.timeout(mbit / (network.link_mbps[origin, node] / hosted))
            yield clock.timeout(gcycles / (network.cpu_ghz[node] / hosted / crowd[service, node]))
        delays[slot].append(clock.now - began)

    def controller():
        for slot in range(slots):
            for server, row in enumerate(deployments[slot * len(deployments) // slots]):
                whole = {j: 8000 * network.service_gb[j] for j in np.flatnonzero(row)}
                left_mbit[server] = {j: left_mbit[server].get(j, whole[j]) for j in whole}
                for service, left in left_mbit[server].items():
                    serving[slot, server, service] = up[slot, server] and left < 1e-6
            routing, crowd = routing_for(serving[slot], demand[slot]), collections.Counter()
            for origin, service in np.ndindex(cells, services):
                for _ in range(int(demand[slot, origin, service])):
                    clock.process(task(slot, origin, service, routing[service, origin], crowd))
            yield clock.timeout(slot_s)
            for server in range(cells):
                pull(server, slot)

    clock.process(controller())
    clock.run()
    return serving, delays


def simulate_queues(network, deployment, rates, routing, tasks, rng):
    """The delays of so many tasks, which arrive at random at `rates` [M, J] a second."""
    clock, cells, delays = simpy.Environment(), len(rates), []
    replicas = {tuple(at): simpy.Resource(clock) for at in np.argwhere(deployment)}
    ways = (rates.T[..., None] * routing).ravel()
    drawn = np.unravel_index(rng.choice(len(ways), tasks, p=ways / ways.sum()), routing.shape)
    hosted = deployment.sum(1)

    def task(service, origin, node, work):
        began, mbit = clock.now, network.task_mbit[service]
        if node != origin:
            link_s = mbit * hosted[node] / network.link_mbps[origin, node]
            yield clock.timeout(link_s + network.latency_ms[origin, node] / 1000)
        with replicas[node, service].request() as turn:
            yield turn
            yield clock.timeout(work * hosted[node] / network.cpu_ghz[node])
        delays.append(clock.now - began)

    def arrivals():
        pauses, sizes = rng.exponential(1 / rates.sum(), tasks), rng.exponential(1, tasks)
        for pause, size, service, origin, node in zip(pauses, sizes, *drawn, strict=True):
            yield clock.timeout(pause)
            gcycles = network.task_gcycles[service]
            if node < cells:
                clock.process(task(service, origin, node, size * gcycles))
            else:
                upload_s = network.task_mbit[service] / network.cloud_mbps[origin]
                lag_s = network.cloud_latency_ms[origin] / 1000
                delays.append(upload_s + lag_s + gcycles / network.cloud_ghz)

    clock.process(arrivals())
    clock.run()
    return np.array(delays[tasks // 50 :])  # the queues start empty


def shared_processor(arrivals_s, works_s, cores):
    """When each job leaves. All that are present run at once, and none on more than one core."""
    order = np.argsort(arrivals_s)
    ends, present, now, done = np.zeros(len(order)), [], 0.0, 0.0
    jobs = zip(order.tolist(), arrivals_s[order].tolist(), works_s[order].tolist(), strict=True)
    for job, arrival, work in (*jobs, (None, np.inf, 0)):
        while present:  # `done` is the work that a job has got if it was there all along
            slowdown = max(len(present) / cores, 1)
            if (end := now + (present[0][0] - done) * slowdown) > arrival:
                done += (arrival - now) / slowdown
                break
            (done, leaving), now = heapq.heappop(present), end
            ends[leaving] = end
        now = arrival
        heapq.heappush(present, (done + work, job))
    return ends


def play_requests(network, counts, shares, draw_work, rng):
    """Each request of `counts` [S, M, J], at random within its minute, under `shares`
    [S or 1, M, J, M + 1]. Gives their services, their delays, and the highest load of a link.
    """
    cells = counts.shape[1]
    sent = rng.multinomial(counts, shares / shares.sum(-1, keepdims=True))
    slot, origin, service, node = (np.repeat(x, sent[sent > 0]) for x in np.nonzero(sent))
    start_s = 60 * (slot + rng.random(len(slot)))
    now_s, mbit, fullest = start_s.copy(), network.task_mbit[service], 0
    mbps = np.c_[network.link_mbps, network.cloud_mbps]
    lag_s = np.c_[network.latency_ms, network.cloud_latency_ms] / 1000
    for m, n in np.ndindex(cells, cells + 1):
        if m != n and (on := (origin == m) & (node == n)).any():
            now_s[on] = shared_processor(now_s[on], mbit[on] / mbps[m, n], 1) + lag_s[m, n]
            fullest = max(fullest, np.bincount(slot[on], mbit[on]).max() / 60 / mbps[m, n])
    gcycles = network.task_gcycles[service] * draw_work(len(slot))
    now_s[node == cells] += gcycles[node == cells] / network.cloud_ghz
    for n, cores in enumerate(network.cores):
        work_s = gcycles[node == n] * cores / network.cpu_ghz[n]
        now_s[node == n] = shared_processor(now_s[node == n], work_s, cores)
    return service, now_s - start_s, fullest


def local_first(network, held, counts):
    """[S, M, J, M + 1] as docs/planning.md says that today is run."""
    cells, shares = len(held), np.zeros((*counts.shape, len(held) + 1))
    mbps = np.c_[network.link_mbps, network.cloud_mbps]
    lag_s = np.c_[network.latency_ms, network.cloud_latency_ms] / 1000

    def choices(m, j):
        others = [n for n in (*np.flatnonzero(held[:, j]), cells) if n != m and mbps[m, n]]
        others.sort(key=lambda n: lag_s[m, n] + network.task_mbit[j] / mbps[m, n])
        return [m] * int(held[m, j]) + others

    def uses(m, j, n):
        found = {} if n == cells else {n: network.task_gcycles[j] / network.cpu_ghz[n] / 60}
        return found | ({} if n == m else {(m, n): network.task_mbit[j] / mbps[m, n] / 60})

    turns = {at: choices(*at) for at in np.ndindex(held.shape)}
    for demand, sent in zip(counts, shares, strict=True):
        left, used = demand + 1e-6, collections.Counter()
        for turn in range(cells + 1):
            ways = [(*at, nodes[turn]) for at, nodes in turns.items() if turn < len(nodes)]
            asked = collections.Counter()
            for way in ways:
                asked.update({x: left[way[:2]] * use for x, use in uses(*way).items()})
            room = {x: max(0.9 - used[x], 0) / load for x, load in asked.items()}
            for way in ways:
                sent[way] = left[way[:2]] * min(1, *(room.get(x, 1) for x in uses(*way)))
                used.update({x: sent[way] * use for x, use in uses(*way).items()})
                left[way[:2]] = max(left[way[:2]] - sent[way], 1e-12)
        sent[..., cells] += left
    return shares
