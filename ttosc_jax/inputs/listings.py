"""What kubectl lists of nodes and docker of images, as tables of sites and of services."""

import collections
import re
import warnings
from collections.abc import Sequence

from ttosc_jax.core.errors import InputError, some
from ttosc_jax.inputs.rows import Table, header_key, held_table, read_columns

MOST_ROWS = 100_000
QUANTITY = re.compile(r"([0-9]{1,30}(?:\.[0-9]*)?(?:[eE][-+]?[0-9]{1,2})?)([KMGTP]i|[mkMGTP]|)")
FACTORS = {"": 1, "m": 1e-3} | {
    suffix: base**power
    for power, letter in enumerate("kMGTP", 1)
    for suffix, base in ((letter, 1000), (f"{letter.upper()}i", 1024))
}
# The headers of each field, as `header_key` spells them, and best first.
ALLOCATABLE = {
    "cores": "cpu cpus cores",
    "memory": "memory mem",
    "storage": "ephemeralstorage storage disk",
}
NODE_FIELDS = {
    "name": "metadataname name node",
    "zone": "metadatalabelsttoscsite metadatalabelstopologykubernetesiozone "
    "metadatalabelsfailuredomainbetakubernetesiozone site zone",
    "labels": "labels",
    "closed": "specunschedulable status",
    "taints": "spectaints taints",
} | {
    field: " ".join(
        form.format(name)
        for form in (
            "statusallocatable{}",
            "allocatable{}",
            "{}allocatable",
            "alloc{}",
            "{}alloc",
            "{}",
        )
        for name in names.split()
    )
    for field, names in ALLOCATABLE.items()
}
IMAGE_FIELDS = {
    "name": "repository repotags names image",
    "tag": "tag",
    "size": "size diskusage virtualsize",
}
ZONE_LABEL = re.compile(r"(?:^|,)(?:ttosc/site|topology\.kubernetes\.io/zone)=([^,]+)")
NONE = ("", "<none>", "<none>:<none>", "<untagged>")


def as_sites(table: Table, renamed: Sequence[str]) -> Table:
    """A site is a zone with all its nodes, or a node without one. Other tables stay as they are."""
    keys, found = [*map(header_key, table.header)], _positions(table, NODE_FIELDS)
    if "CPU(cores)" in table.header:
        raise InputError(
            f"{table.path} shows what the nodes use, not what they have. Save the output of "
            "`kubectl get nodes -o json`."
        )
    written = " ".join(
        x for field in ALLOCATABLE if field in found for x in table.sampled(found[field])
    )
    # A table of one's own may have a few of these units too, and other columns that count.
    only_nodes = all(i in found.values() for i in range(len(keys)))
    if "name" not in found or not (
        any(key.startswith("statusallocatable") for key in keys)
        or {"roles", "age"} <= {*keys}
        or (only_nodes and re.search(r"\d(m|[KMGT]i)\b", written) and "cores" not in keys)
    ):
        return table
    for ours, _, theirs in (entry.partition("=") for entry in renamed):
        if header_key(ours) == "site" and header_key(theirs) in keys:
            found["zone"] = keys.index(header_key(theirs))
    fields = [field for field in ALLOCATABLE if field in found]
    sites, lines, left_out = dict[str, list[float]](), dict[str, int](), []
    for line, node in _rows(table, found):
        tainted = re.search(r"node-role\.kubernetes\.io/(control-plane|master)", node["taints"])
        if tainted or node["closed"] == "true" or "SchedulingDisabled" in node["closed"]:
            left_out.append(node["name"])
            continue
        if re.search("NotReady|not-ready|unreachable", node["closed"] + node["taints"]):
            warnings.warn(f"The node {node['name']!r} is not ready, but is counted.", stacklevel=1)
        zone = node["zone"] or next(iter(ZONE_LABEL.findall(node["labels"])), "")
        site = node["name"] if zone in NONE else zone
        where = f"{table.place(line)}, node {node['name'][:60]!r}"
        amounts = (_quantity(node[field], f"{where}: its {field}") for field in fields)
        sums = sites.get(site, [0] * len(fields))
        sites[site] = [a + b for a, b in zip(sums, amounts, strict=True)]
        lines.setdefault(site, line)
    table.guesses.append("A site is a zone of nodes, or a node without a zone (--columns site=).")
    if left_out:
        table.guesses.append(f"Left out, since they take no pods: {some(left_out, 10, str)}.")
    header = ["name", *(field if field == "cores" else f"{field}_bytes" for field in fields)]
    rows = [(lines[x], [x, *(f"{n:.6f}" for n in sums)]) for x, sums in sites.items()]
    return held_table(table, header, rows, numbers_from=1)


def as_services(table: Table) -> Table:
    """An image is named by its repository, and by its tag too where a repository has several."""
    keys, found = {*map(header_key, table.header)}, _positions(table, IMAGE_FIELDS)
    listed = (
        keys & {"repository", "repotags", "imageid", "diskusage"} or {"names", "digest"} <= keys
    )
    if not listed or keys & {"name", "service"} or not {"name", "size"} <= {*found}:
        return table
    images = {}  # an image with several digests has a row for each
    for line, image in _rows(table, found):
        # The engines' own JSON has a list of names.
        name = next(iter(re.findall(r'[^\s"\[\],]+', image["name"])), "")
        if name not in NONE:
            repository, tag = re.fullmatch(r"(.*?)(?::([^:/]*))?", name).groups()  # type: ignore[union-attr]
            images[repository, image["tag"] or tag] = line, image["size"]
    tags = collections.Counter(repository for repository, _ in images)
    table.guesses.append("A service is an image's repository, with its tag if there are several.")
    rows = [
        (
            line,
            [f"{name}:{tag}" if tags[name] > 1 else name, f"{size} B" if size.isdigit() else size],
        )
        for (name, tag), (line, size) in images.items()
        if tags[name] == 1 or tag not in NONE
    ]
    return held_table(table, ["name", "size"], rows)


def _positions(table: Table, fields: dict[str, str]) -> dict[str, int]:
    keys = {header_key(name): i for i, name in reversed([*enumerate(table.header)])}
    each = {field: [keys[x] for x in names.split() if x in keys] for field, names in fields.items()}
    return {field: found[0] for field, found in each.items() if found}


def _rows(table: Table, found: dict[str, int]) -> list[tuple[int, dict[str, str]]]:
    lines, columns = read_columns(table, [*found.values()], MOST_ROWS)
    named = (zip(found, row, strict=True) for row in zip(*columns, strict=True))
    return list(zip(lines, (collections.defaultdict(str, row) for row in named), strict=True))


def _quantity(text: str, where: str) -> float:
    """NaN for a node that does not state it, which leaves its site's to the config."""
    if text in NONE:
        return float("nan")
    if not (match := QUANTITY.fullmatch(text)):
        raise InputError(f"{where} is {text[:60]!r}, but must be a quantity such as 3920m or 16Gi.")
    return float(match[1]) * FACTORS[match[2]]
