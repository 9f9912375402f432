"""Which column of a log plays which part."""

import itertools
import warnings
from collections.abc import Sequence

from ttosc_jax.config.inputs import Log
from ttosc_jax.inputs.names import USUAL, listed
from ttosc_jax.inputs.rows import Table, header_key
from ttosc_jax.support.errors import InputError

ROLES = ("time", "cell", "service", "count", "latitude", "longitude")


class LogColumns:
    """A setting that was changed names its column. Otherwise the usual names are tried."""

    def __init__(self, log: Log, *, has_places: bool) -> None:
        given = {role: getattr(log, f"{role}_column") for role in ROLES}
        self._given = {r: name for r, name in given.items() if name != getattr(Log, f"{r}_column")}
        self._has_places = has_places

    def score(self, header: Sequence[str]) -> int:
        keys = set(map(header_key, header))
        return sum(not keys.isdisjoint(self._names(role)) for role in ROLES)

    def find(self, table: Table) -> dict[str, int]:
        """The position of each part: the time, the service, a cell or a place, and any count."""
        keys = [header_key(name) for name in table.header]
        exact = {name.strip(): i for i, name in enumerate(table.header)}
        taken = {header_key(name) for name in self._given.values()}
        options = {
            role: [
                k
                for k in self._names(role)
                if k in keys and (role in self._given or k not in taken)
            ]
            for role in ROLES
        }
        placed = bool(options["latitude"] and options["longitude"])
        # A city or a state says less than coordinates do.
        named = "cell" in self._given or any(k in USUAL["site_name"] for k in options["cell"])
        by_place = {"latitude", "longitude"} & set(self._given) or (placed and not named)
        if by_place and not self._has_places and (not options["cell"] or "latitude" in self._given):
            raise InputError(f"{table.path} has coordinates, which need --sites with coordinates.")
        where = ["latitude", "longitude"] if by_place and self._has_places else ["cell"]
        roles = ["time", *where, "service"]
        roles += ["count"] * bool(options["count"] or self._given.get("count"))

        choices = itertools.product(*(options[role] for role in roles))
        chosen = next((c for c in choices if all(c.count(k) == 1 or k in taken for k in c)), None)
        if chosen is None:
            role = next((role for role in roles if not options[role]), "service")
            raise InputError(
                f"{table.path} has no column {self._given.get(role, role)!r}. Its columns are "
                f"{listed(table.header)}. Choose with --{role}-column."
            )
        found = {}
        for role, key in zip(roles, chosen, strict=True):
            alike = [name.strip() for name in table.header if header_key(name) == key]
            if len(alike) > 1:  # `Cell` and `Cell #`
                asked = self._given.get(role, role).casefold()
                alike = [name for name in alike if name.casefold() == asked] or alike
            if len(alike) > 1:
                place = table.place(table.facts.get("header_line", 1))
                raise InputError(f"{place}: two columns are named {alike[0]!r}.")
            found[role] = exact[alike[0]]
        clocks = [name for name in exact if header_key(name) in (*USUAL["time"], "hour")]
        if len(clocks) > 1 and "time" not in self._given:
            warnings.warn(
                f"{table.path}: of {listed(clocks)}, only {table.header[found['time']]!r} is read "
                "as the time. It must hold both date and time of day; see --time-column.",
                stacklevel=1,
            )
        return found

    def _names(self, role: str) -> Sequence[str]:
        if role not in self._given:
            return USUAL[role]
        return [header_key(self._given[role])] if self._given[role] else []
