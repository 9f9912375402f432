"""The rules of docs/dynamics.md as a SimPy simulation, which shares no code with ours."""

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
