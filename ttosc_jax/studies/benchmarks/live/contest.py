"""The live benchmark. Contenders run side by side on the same requests, each with its proxies."""

import asyncio
import contextlib
import json
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.config.inputs import Files
from ttosc_jax.inputs.endpoints import Address, read_endpoints
from ttosc_jax.model.checked import system_of
from ttosc_jax.model.queue import QueueModel
from ttosc_jax.operations.control.proxies import HAProxy
from ttosc_jax.operations.export.folder import rendered, write_changed
from ttosc_jax.operations.export.routes import Routes, Target
from ttosc_jax.studies.benchmarks.live import programs, scenario
from ttosc_jax.studies.benchmarks.live.scenario import NETWORK, SERVICES, SITES
from ttosc_jax.studies.benchmarks.live.servers import CLOUD, HOST, Fleet, timed

CONTROL, WEIGHTS, POPULARITY = "control", "control's weights", "Popularity, local first"
# Of 1 to 8, on other requests, none was better by 1 %.
SPILL_AT = 4
# The others, by the requests at which a server spills over. All but one take control's deployment.
RIVALS = {"local first": SPILL_AT, "least connections": None, POPULARITY: SPILL_AT}
SECONDS, DRILL_S, PATIENCE_S = 60, 3, 600
# Shares of what all the sites' workers can do. The drills follow the runs at the last one.
LOADS = (0.75, 0.5, 0.25)


def measure(runs: int, seconds: float = SECONDS, loads: Sequence[float] = LOADS) -> dict[str, Any]:
    for name in ("haproxy", "prometheus"):
        programs.program(name)
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        each = ((seed, seconds, x, x == loads[-1]) for x in loads for seed in range(runs))
        return {"seconds": seconds, "runs": [_run(*given) for given in each]}
    finally:
        signal.signal(signal.SIGTERM, usual)


def _run(seed: int, seconds: float, load: float, drilled: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        contest = _Contest(Path(folder), stack, seed, load)
        drills = asyncio.run(contest.play(seconds, drilled))
    scored = [entry for entry in contest.requests if entry[0] in ("first", "shifted")]
    rows, steady = {}, np.array([entry[0] == "first" for entry in scored])
    for name, delays in zip(
        contest.fleets, np.transpose([entry[1] for entry in scored]), strict=True
    ):
        rows[name] = {
            "mean_s": float(np.nanmean(delays)),
            "p95_s": float(np.nanpercentile(delays, 95)),
            "steady_mean_s": float(np.nanmean(delays[steady])),
            "failed": int(np.isnan(delays).sum()),
        }
    for phase, drill in drills.items():
        delays = [entry[1][0] for entry in contest.requests if entry[0] == phase]
        drill |= {"requests": len(delays), "failed": int(np.isnan(delays).sum())}
    held = np.array([entry[1] for entry in contest.plans])
    return {
        "load": load,
        "requests": len(scored),
        "contenders": rows,
        "predicted_s": _predicted_s(contest.plans, load),
        "changes": int((held[1:] != held[:-1]).sum()),
        "drills": drills,
    }


def _predicted_s(plans: list[tuple[bool, np.ndarray, np.ndarray]], load: float) -> float:
    """By `QueueModel`, for the true rates under the weights that held at each moment."""
    shifted, held, routing = map(np.array, zip(*plans, strict=True))
    demand = np.array([scenario.rates(x, load) for x in shifted])
    system: Any = system_of(NETWORK, QueueModel(1))
    return float(system.slot_delay_s(held, demand, routing).mean())


class _Contest:
    def __init__(self, folder: Path, stack: contextlib.ExitStack, seed: int, load: float) -> None:
        self._folder, self._stack, self._rng = folder, stack, np.random.default_rng(seed)
        self._ports = iter([*programs.free_ports(30 * (2 + len(RIVALS)))])
        places = [*np.ndindex(len(SITES), len(SERVICES)), CLOUD]
        self.fleets = {
            name: Fleet({at: next(self._ports) for at in places}, abrupt=name == CONTROL)
            for name in (CONTROL, WEIGHTS, *RIVALS)
        }
        self._listens = {name: [next(self._ports) for _ in SITES] for name in self.fleets}
        endpoints = read_endpoints(self._endpoints(WEIGHTS, {}), Files())
        unused = (Address(HOST, 1), None, "x", "x", 1)
        self._weighted = Target("haproxy", endpoints, *unused, controlled=True, applied=True)
        self._share = load
        self.requests: list[tuple[str, list[float]]] = []  # the phase, and each contender's delay
        self.plans: list[tuple[bool, np.ndarray, np.ndarray]] = []
        self._phase = "warming"
        self._routing = np.zeros((len(SERVICES), len(SITES), len(SITES) + 1))

    async def play(self, seconds: float, drilled: bool) -> dict[str, dict[str, int]]:
        metrics = {site: next(self._ports) for site in SITES}
        prometheus = self._stack.enter_context(
            programs.prometheus(self._folder, port := next(self._ports), metrics)
        )
        self._controller = self._start_controller(port, metrics)
        await self._until((self._folder / "control" / "plan.json").exists)
        self._start_proxies()
        background, under_way = [asyncio.create_task(self._follow())], set[asyncio.Task]()
        try:
            background.append(asyncio.create_task(self._load(under_way)))
            await self._until(lambda: "Frame 3:" in (self._folder / "control.log").read_text())
            for phase in ("first", "shifted"):
                self._phase = phase
                await asyncio.sleep(seconds / 2)

            drills = await self._drills(prometheus) if drilled else {}
            for task in filter(asyncio.Task.done, background):
                task.result()
        finally:
            for task in background:
                task.cancel()
            await asyncio.gather(*under_way)
            for fleet in self.fleets.values():
                fleet.close()
        return drills

    async def _drills(self, prometheus: Any) -> dict[str, dict[str, int]]:
        fleet, busiest = self.fleets[CONTROL], scenario.rates(True).sum(0).argmax()
        self._phase, victim = "a replica killed", self._routing[busiest, :, :-1].sum(0).argmax()
        await asyncio.sleep(1)  # so that no scored request is under way
        fleet.killed.add(at := (int(victim), int(busiest)))
        drills = {self._phase: {"in_flight": fleet.remove(at) if self._held[at] else 0}}
        await asyncio.sleep(DRILL_S)
        for phase, process in (
            ("Prometheus stopped", prometheus),
            ("control killed", self._controller),
        ):
            self._phase = phase
            process.kill()
            drills[self._phase] = {}
            await asyncio.sleep(DRILL_S)
        return drills

    def _endpoints(self, name: str, metrics: dict[str, int]) -> str:
        """Writes that contender's table."""
        ports, rows = self.fleets[name].ports, [("site", "service", "address", "listen", "metrics")]
        for m, j in np.ndindex(len(SITES), len(SERVICES)):
            each = (ports[m, j], self._listens[name][m], metrics.get(SITES[m]))
            rows.append((SITES[m], SERVICES[j], *(f"{HOST}:{x}" if x else "" for x in each)))  # type: ignore[arg-type]
        path = self._folder / f"{name}.csv"
        scenario.write_table(path, *rows, ("", "", f"{HOST}:{ports[CLOUD]}", "", ""))
        return str(path)

    def _start_controller(self, prometheus: int, metrics: dict[str, int]) -> Any:
        command = [sys.executable, "-m", "ttosc_jax.control", *scenario.control_flags(self._folder)]
        command += ["--prometheus", f"http://{HOST}:{prometheus}", "--query", programs.QUERY]
        command += ["--since", "1m", "--to", "haproxy", "--apply", "--out", "control"]
        command += ["--endpoints", self._endpoints(CONTROL, metrics)]
        return self._start(command, "control.log")

    def _start_proxies(self) -> None:
        (threads := self._folder / "threads.cfg").write_text(programs.ONE_THREAD)
        haproxy = [programs.program("haproxy"), "-db", "-f"]
        write_changed(self._folder / "weights", rendered(Routes.of(self._plan()), self._weighted))
        for m, site in enumerate(SITES):
            for folder in ("control", "weights"):
                command = [*haproxy, threads, "-f", f"sites/{site}.cfg"]
                self._start(command, ".proxies.log", folder)
            for number, (name, spill_at) in enumerate(RIVALS.items()):
                listen, ports = self._listens[name][m], self.fleets[name].ports
                path = self._folder / f"{site}-{number}.cfg"
                path.write_text(programs.rival_config(m, listen, ports, spill_at))
                self._start([*haproxy, path], "proxies.log")

    def _start(self, command: list[Any], log: str, subfolder: str = "") -> Any:
        return self._stack.enter_context(programs.child(command, self._folder / subfolder, log))

    def _plan(self) -> dict[str, Any]:
        return json.loads((self._folder / "control" / "plan.json").read_bytes())

    def _reweigh(self, plan: dict[str, Any]) -> None:
        """As a controller under `--balance weights` would."""
        for site in SITES:
            with contextlib.suppress(OSError):  # it is still starting
                HAProxy(self._weighted, site, self._folder / "weights").follow(Routes.of(plan))

    async def _until(self, ready: Callable[[], bool]) -> None:
        ends = time.monotonic() + PATIENCE_S
        while not ready():
            if self._controller.poll() is not None or time.monotonic() > ends:
                said = (self._folder / "control.log").read_text()[-1500:]
                raise ChildProcessError(f"The controller did not get going: {said}")
            await asyncio.sleep(0.2)

    async def _follow(self) -> None:
        """The part of an orchestrator, which runs what the controller's folder lists."""
        last = None
        while True:
            if (plan := self._plan()) != last:
                await asyncio.to_thread(self._reweigh, last := plan)
            self._held = np.array(
                [[x in plan["deployment"][site] for x in SERVICES] for site in SITES]
            )
            self._routing = np.zeros_like(self._routing)
            for rule in plan["routing"]:
                way = SITES.index(rule["site"]), (*SITES, None).index(rule["to"])
                self._routing[SERVICES.index(rule["service"]), *way] = rule["share"]
            if self._phase in ("first", "shifted"):
                self.plans.append((self._phase == "shifted", self._held, self._routing))
            for name, fleet in self.fleets.items():
                await fleet.deploy(scenario.popular() if name == POPULARITY else self._held)
            await asyncio.sleep(0.1)

    async def _load(self, under_way: set[asyncio.Task]) -> None:
        """Open loop: a request leaves at its time, whatever became of the others."""

        async def send(phase: str, origin: int, service: int, work: float) -> None:
            # The first to be sent has a small lead, so they take turns.
            turn = len(self.requests) % len(self._listens)
            ports = np.roll([x[origin] for x in self._listens.values()], turn).tolist()
            delays = await asyncio.gather(*(timed(x, origin, service, work) for x in ports))
            self.requests.append((phase, np.roll(delays, -turn).tolist()))

        due = time.monotonic()
        while True:
            rates = scenario.rates(self._phase not in ("warming", "first"), self._share)
            due += self._rng.exponential(1 / rates.sum())
            await asyncio.sleep(due - time.monotonic())
            drawn = divmod(
                self._rng.choice(rates.size, p=rates.ravel() / rates.sum()), len(SERVICES)
            )
            under_way.add(
                task := asyncio.create_task(send(self._phase, *drawn, self._rng.exponential()))
            )
            task.add_done_callback(under_way.discard)
