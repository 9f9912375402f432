"""The rules of docs/dynamics.md and queues, in SimPy. They share no code with ours."""

import collections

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


def simulate_cores(network, deployment, rates, routing, requests, rng):
    """Each request's service and delay. A replica has whole cores, each of which runs one."""
    clock, cells, hosted, seen = simpy.Environment(), len(rates), deployment.sum(1), []
    workers = {
        (m, j): simpy.Resource(clock, round(network.cores[m] / hosted[m]))
        for m, j in np.argwhere(deployment)
    }
    ways = (rates.T[..., None] * routing).ravel()
    drawn = np.unravel_index(rng.choice(len(ways), requests, p=ways / ways.sum()), routing.shape)

    def request(service, origin, node, gcycles):
        began, way_s = clock.now, network.latency_ms[origin, node] / 1000
        if node != origin:
            way_s += network.task_mbit[service] * hosted[node] / network.link_mbps[origin, node]
        with workers[node, service].request() as turn:
            yield turn
            yield clock.timeout(gcycles * network.cores[node] / network.cpu_ghz[node])
        seen.append((service, way_s + clock.now - began))

    def arrivals():
        pauses, sizes = rng.exponential(1 / rates.sum(), requests), rng.exponential(1, requests)
        for pause, size, service, origin, node in zip(pauses, sizes, *drawn, strict=True):
            yield clock.timeout(pause)
            gcycles = size * network.task_gcycles[service]
            if node < cells:
                clock.process(request(service, origin, node, gcycles))
            else:
                way_s = network.task_mbit[service] / network.cloud_mbps[origin]
                way_s += network.cloud_latency_ms[origin] / 1000
                seen.append((service, way_s + gcycles / network.cloud_ghz))

    clock.process(arrivals())
    clock.run()
    return np.transpose(seen[requests // 50 :])  # the queues start empty
