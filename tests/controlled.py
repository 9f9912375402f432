"""A small controller with its files, for tests that step it by hand."""

import dataclasses
import json

from servers import HOST, PORTS, answering, get

from ttosc_jax.inputs.endpoints import Address, Endpoints
from ttosc_jax.operations.control import loop
from ttosc_jax.operations.control.options import Options
from ttosc_jax.operations.control.start import started
from ttosc_jax.operations.export.routes import Target

SLOT, SITES, SERVICES = 30_000_000, "ab", "tuvwxyz"
# Only written into manifests. Nothing connects to it.
CLOUD = Address("192.0.2.1", 80)


class Bench:
    """Two sites with room for one service each. Demand is for t, and from `SLOT` on for u."""

    def __init__(self, tiny, folder, to, policy):
        self.out, self.said, self.listen = folder / "out", [], next(PORTS)
        self.ports = {(site, service): next(PORTS) for site in ("", *SITES) for service in "tu"}
        addresses = {(site, ""): Address(HOST, next(PORTS)) for site in ("", *SITES)}
        addresses |= {own: Address(HOST, port) for own, port in self.ports.items()}
        if to == "kubernetes":
            addresses = {own: x for own, x in addresses.items() if own[0]} | {("", ""): CLOUD}
        (folder / "sites").write_text("name,storage_gb\na,1\nb,1\n")
        (folder / "services").write_text("name,size_gb\n" + "".join(f"{x},1\n" for x in SERVICES))
        (folder / "today").write_text("site,service\na,t\nb,t\n")
        rows = (f"{60 * (SLOT + n)},{x},{'tu'[n >= 0]},9\n" for n in range(-3, 30) for x in SITES)
        (folder / "trace").write_text("time,site,service,count\n" + "".join(rows))
        config = tiny.replace(**{name: folder / name for name in ("sites", "services", "trace")})
        self.options = Options(config, policy, None, [str(folder / "today")], None, 2, 0, 1)
        self.options = dataclasses.replace(self.options, keep_replicas=1)
        # Both sites have the same address, as by default, and only a's proxy is started.
        where = Endpoints("endpoints", addresses, {}, {}), Address(HOST, self.listen)
        self.target = Target(to, *where, None, "x", "x", 2.5, controlled=True, applied=True)

    def controller(self):
        start = started(self.options, self.target, self.out, self.said.append)
        self.out.mkdir(exist_ok=True)
        self.current = loop.Controller(start, self.options, self.out, self.said.append)
        return self.current

    def serve(self, site, service):
        return answering(self.ports[site, service], site or "cloud")

    def deployed(self):
        return "".join(
            x
            for own in json.loads((self.out / "plan.json").read_bytes())["deployment"].values()
            for x in own
        )

    def answers(self, service):
        return {get(self.listen, service) for _ in range(30)}
