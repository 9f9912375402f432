"""Which column of a log plays which part."""

import functools
import itertools
import re
import warnings
from collections.abc import Sequence

from ttosc_jax.config.inputs import Log
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.formats.request_lines import PATH
from ttosc_jax.inputs.logs import wide
from ttosc_jax.inputs.logs.counts import count_column
from ttosc_jax.inputs.names import USUAL, is_missing, listed
from ttosc_jax.inputs.number_times import UNIT_OF
from ttosc_jax.inputs.rows import Table, header_key
from ttosc_jax.inputs.times import CLOCK

ROLES = ("time", "cell", "service", "count", "latitude", "longitude")
TIMES = (
    *USUAL["time"],
    *(
        f"{name}{joint}{header_key(unit)}"
        for name in (*USUAL["time"], "t", "offset", "elapsed")
        for joint in ("", "in")
        for unit in UNIT_OF
    ),
    *USUAL["clock"],
    *(word for word in UNIT_OF if len(word) > 2 and not word.startswith("day")),
    "day",
)
# One without a time of day, or with midnight's.
DATE = r"(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|(19|20)\d{6})([T ]00:00(:00(\.0*)?)?Z?)?"
MOMENT = r".{6,}\d:\d\d.*|\d{10,}(\.\d*)?"


class LogColumns:
    """A setting that was changed names its column. Otherwise the usual names are tried."""

    def __init__(self, log: Log, *, has_places: bool) -> None:
        given = {role: getattr(log, f"{role}_column") for role in ROLES}
        self._given = {r: name for r, name in given.items() if name != getattr(Log, f"{r}_column")}
        self._log, self._has_places = log, has_places

    def score(self, header: Sequence[str]) -> int:
        return sum(bool(self._options(role, header, by_number=False)) for role in ROLES)

    def is_data(self, row: Sequence[str]) -> bool:
        numbers = [int(name) for name in self._given.values() if _is_number(name)]
        if not _is_number(time := self._given.get("time", "")) or len(row) < max(numbers):
            return False
        counting = ([str(i + first) for i in range(len(row))] for first in (0, 1))
        return list(row) not in counting and bool(re.search(r"^\W*\d|\d:\d\d", row[int(time) - 1]))

    def find(self, table: Table) -> tuple[Table, dict[str, int]]:
        """The table with a request or a count in each row, and the position of each part."""
        options = self._all_options(table)
        where = self._where(table, options)
        if where == ["cell"] and options["service"] == options["cell"][:1] == options["cell"]:
            options["service"] = options["service"] * ("service" in self._given)  # a lone `site`
        is_one = self._given.get("service") == ""
        lacking = [role for role in (*where, *["service"] * (not is_one)) if not options[role]]
        if not table.is_access_log and not table.is_melted and (lacking or not options["time"]):
            if options["time"]:
                used = [places[0] for role, places in options.items() if places and role != "count"]
                used += self._usual("date", table.header)
                narrow = wide.by_legend(table, lacking)
                if not (narrow or options["count"] or table.series):
                    narrow = wide.by_series(table, used, lacking)
            else:
                narrow = wide.by_period(table, self._log.time_unit)
            if narrow:
                return self.find(narrow)

        known = {i for places in options.values() for i in places}
        is_one |= not (options["service"] or "service" in self._given or _may_name(table, known))
        roles = [
            "time",
            *where,
            *["service"] * (not is_one),
            *["count"] * bool(self._given.get("count")),
        ]
        taken = {i for role in self._given for i in options[role]}
        choices = itertools.product(*(options[role] for role in roles))
        chosen = next((c for c in choices if all(c.count(i) == 1 or i in taken for i in c)), None)
        if chosen is None:
            raise InputError(
                self._lack(table, next((r for r in roles if not options[r]), "service"))
            )
        found = {role: self._only(table, role, i) for role, i in zip(roles, chosen, strict=True)}
        is_series = self._log.query_gives is not None
        if table.is_access_log:
            if is_series:
                raise InputError(f"--query-gives is for series, but {table.path} is an access log.")
            return table, found
        found |= self._clock_parts(table, found)
        found |= self._date_parts(table, found)
        if table.is_melted:
            found["count"] = len(table.header) - 1
        elif "count" not in self._given:
            series = [found[role] for role in ("cell", "service") if role in found]
            if (
                count := count_column(table, [*found.values()], series, is_series=is_series)
            ) is not None:
                found["count"] = count
        return table, found

    def _usual(self, role: str, header: Sequence[str]) -> list[int]:
        """A whole name is better than the end of a dotted one."""
        names = TIMES if role == "time" else USUAL[role]
        found = []
        for keys in (header, [name.rpartition(".")[2] for name in header]):
            where = {header_key(key): i for i, key in reversed([*enumerate(keys)])}
            found += [where[name] for name in names if name in where]
        return [*dict.fromkeys(found)]

    def _options(self, role: str, header: Sequence[str], *, by_number: bool = True) -> list[int]:
        if (name := self._given.get(role)) is None:
            return self._usual(role, header)
        if by_number and _is_number(name) and int(name) <= len(header):
            # pandas numbers its columns from 0, and a name comes first.
            return [header.index(name) if name in header else int(name) - 1]
        # A line from within an envelope has the envelope's fields under that word.
        wanted = (header_key(name), header_key(f"envelope.{name}")) if name else ()
        return [i for key in wanted for i, title in enumerate(header) if header_key(title) == key][
            :1
        ]

    def _all_options(self, table: Table) -> dict[str, list[int]]:
        options = {role: self._options(role, table.header) for role in ROLES}
        if table.is_access_log and "cell" not in self._given:  # its server is the one behind it
            options["cell"] = self._usual("edge", table.header)
        # `request_time` and even `time` may be how long a request took.
        moments = [i for i in options["time"] if _mostly(table, i, MOMENT)]
        if moments and _mostly(table, options["time"][0], r"[\d.,]{1,8} ?\w?s?"):
            options["time"] = moments
        if "cell" not in self._given:  # a global load balancer has that for its zone
            options["cell"] = [
                i for i in options["cell"] if {*table.sampled(i)} - {""} != {"global"}
            ]
        taken = {i for role in self._given for i in options[role]}
        return {
            role: [i for i in places if role in self._given or i not in taken]
            for role, places in options.items()
        }

    def _where(self, table: Table, options: dict[str, list[int]]) -> list[str]:
        if self._log.cell_from_file:
            return []
        placed = bool(options["latitude"] and options["longitude"])
        # A city or a state says less than coordinates do.
        named = "cell" in self._given or set(options["cell"]) & {
            *self._usual("site_name", table.header)
        }
        by_place = {"latitude", "longitude"} & set(self._given) or (placed and not named)
        if by_place and not self._has_places and (not options["cell"] or "latitude" in self._given):
            raise InputError(f"{table.path} has coordinates, which need --sites with coordinates.")
        return ["latitude", "longitude"] if by_place and self._has_places else ["cell"]

    def _only(self, table: Table, role: str, position: int) -> int:
        asked, key = self._given.get(role, role).casefold(), header_key(table.header[position])
        alike = [i for i, name in enumerate(table.header) if header_key(name) == key]
        if _is_number(asked) or len(alike) == 1:
            return position
        # `Cell` and `Cell #`
        if len(exact := [i for i in alike if table.header[i].strip().casefold() == asked]) == 1:
            return exact[0]
        place = table.place(table.facts.get("header_line", 1))
        raise InputError(f"{place}: two columns are named {table.header[position].strip()!r}.")

    def _lack(self, table: Table, role: str) -> str:
        advice = f"Choose with --{role}-column"
        if role == "cell" and not self._log.prometheus:
            advice += ", or take it from the file's name with --cell-from-file"
        elif role == "service":
            advice += ", or say --service-column '' if all is one service"
        elif not self.score(table.header):
            advice += ". Without a header, give each column's number, from 1"
        return (
            f"{table.path} has no column {self._given.get(role, role)!r}. Its columns are "
            f"{listed(table.header)}. {advice}."
        )

    def _date_parts(self, table: Table, found: dict[str, int]) -> dict[str, int]:
        """A numbered day counts from the start, unless a month stands beside it."""
        day = found.get("date", found["time"])
        years, months = (self._usual(role, table.header) for role in ("year", "month"))
        if not (
            months and day in self._usual("date", table.header) and _mostly(table, day, r"\d\d?")
        ):
            return {}
        if not years or "date" not in found:
            raise InputError(
                f"{table.path} has a month and a day, but no year or no hour. Join them into one "
                "column, and name it with --time-column."
            )
        return {"year": years[0], "month": months[0]}

    def _clock_parts(self, table: Table, found: dict[str, int]) -> dict[str, int]:
        """A date and a time of day may stand in columns of their own, and so may a minute."""
        time = found["time"]
        free = [i for i in range(len(table.header)) if i == time or i not in found.values()]

        mostly = functools.partial(_mostly, table)

        def named(role: str) -> list[int]:
            return [i for i in self._usual(role, table.header) if i in free]

        dates = [i for i in free if mostly(i, DATE)]
        if mostly(time, CLOCK):
            days = [i for i in named("date") if i != time] or dates
            return {"date": days[0]} if days else {}
        hours = [i for i in named("hour") if mostly(i, r"\d\d?")]
        minutes = [i for i in named("minute") if mostly(i, r"\d\d?")]
        day = next((i for i in [time, *named("date")] if i in dates or i in named("date")), None)
        if day is None:
            return {}
        if day in dates or mostly(day, r"\d{1,3}"):
            clocks = [i for i in [*named("clock"), *free] if mostly(i, CLOCK)]
            if time == day and clocks:
                return {"time": clocks[0], "date": day}
            if hours and time in (day, *hours, *minutes):
                return {"time": hours[0], "date": day} | ({"minute": minutes[0]} if minutes else {})
        if time == day or "time" in self._given or not mostly(time, r"\d{1,6}([.,]\d*)?"):
            return {}
        names = [table.header[i].strip() for i in (day, time)]
        if day not in dates:
            warnings.warn(
                f"{table.path}: {names[0]!r} is not read, only {names[1]!r}.", stacklevel=1
            )
            return {}
        raise InputError(
            f"{table.path}: {names[0]!r} holds dates, but {names[1]!r} no time of day such as "
            f"11:58:00. To read one column alone, give its number with --time-column."
        )


def _may_name(table: Table, used: set[int]) -> bool:
    """Whether another column could be the service: it has a few words, or its numbers go by id."""
    for position in set(range(len(table.header))) - used:
        texts, key = table.sampled(position), header_key(table.header[position])
        is_text = not _mostly(table, position, r"[-+\d.,:eE/ ]+") or re.search("id$|type|name", key)
        if is_text and 1 < len(set(texts)) <= max(len(texts) / 2, 3):
            return True
    return False


def holds_paths(table: Table, position: int) -> bool:
    key = header_key(table.header[position].rpartition(".")[2])
    return key not in USUAL["plain_service"] and _mostly(table, position, PATH)


def _mostly(table: Table, position: int, pattern: str) -> bool:
    texts = [x for x in table.sampled(position) if not is_missing(x)]
    return 2 * sum(bool(re.fullmatch(pattern, x)) for x in texts) > len(texts)


def _is_number(name: str) -> bool:
    return bool(re.fullmatch("[1-9][0-9]{0,5}", name))
