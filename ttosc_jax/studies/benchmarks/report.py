"""Benchmark results as text."""

from typing import Any

import numpy as np

from ttosc_jax.reports.markup import markdown_table

PROGRAM = ("Path", "Launches a frame", "Loops and branches that wait", "Memory (GB)")
MISSING_PEERS = "Peers that are not installed are left out. They come with the bench extra."


def scheduler(part: dict[str, Any]) -> str:
    lines = [
        f"One frame of {part['num_envs']} environments: {part['problems']:,} problems, of which "
        f"the peers get the {part['problems_for_peers']:,} with tasks and a replica.",
        _contest(part["times"]),
        f"Largest certified gap: {part['largest_relative_gap']:.1e} of a slot's delay.",
    ]
    if "delay_over_daqp" in part:
        faster = (f"{name} {x:.1f}" for name, x in part["times_daqp"].items())
        lines.append(f"Times as fast as DAQP: {', '.join(faster)}.")
        lines.append("Delay over DAQP's: {:+.1e} to {:+.1e}.".format(*part["delay_over_daqp"]))
    return "\n\n".join(lines)


def costs(part: dict[str, Any]) -> str:
    names = [*next(iter(part["delay_s"].values()))]
    rows = [
        (case, *(f"{delays[n]:.3f}" for n in names)) for case, delays in part["delay_s"].items()
    ]
    return f"{_contest(part['times'])}\n\n{markdown_table(('Delay (s)', *names), rows)}"


def records(part: dict[str, Any]) -> str:
    def cells(row: dict[str, Any]) -> tuple[str, str]:
        score = "none" if row["score"] is None else f"{row['score']:,}"
        return score + " (optimal)" * row.get("optimal", False), f"{row['seconds']:.1f}"

    rows = [
        (name, result["kind"], *cells(result["plan_deployment"]), *cells(result["HiGHS"]))
        for name, result in part["files"].items()
    ]
    header = ("File", "Kind", "plan_deployment", "Seconds", "HiGHS", "Seconds")
    return (
        f"With {part['limit_s']:g} s each. In Hash Code more is better, and in p-median less.\n\n"
        + markdown_table(header, rows)
    )


def learners(part: dict[str, Any]) -> str:
    speeds = {name: row["frames_per_s"] for name, row in part.items()}
    rows = [(name, f"{x:,.0f}", f"{x / speeds['ttosc']:.2f}") for name, x in speeds.items()]
    return markdown_table(("Learner", "Frames a second", "Over ttosc's"), rows)


def live(part: dict[str, Any]) -> str:
    lines = []
    for load in dict.fromkeys(run["load"] for run in part["runs"]):
        runs = [run for run in part["runs"] if run["load"] == load]
        requests, changes = (sum(run[key] for run in runs) for key in ("requests", "changes"))
        predicted_ms = 1000 * np.mean([run["predicted_s"] for run in runs])
        lines.append(
            f"At {load:.0%} load, {len(runs)} run(s) of {part['seconds']:g} s, with {requests:,} "
            f"requests and {changes} changed replicas. QueueModel predicts {predicted_ms:.0f} ms "
            "for control's weights."
        )
        rows = []
        for name in runs[0]["contenders"]:
            each = [run["contenders"][name] for run in runs]
            times = ([x[key] for x in each] for key in ("mean_s", "p95_s", "steady_mean_s"))
            cells = (
                f"{1e3 * np.mean(x):.1f} ({1e3 * min(x):.0f} to {1e3 * max(x):.0f})" for x in times
            )
            rows.append((name, *cells, str(sum(x["failed"] for x in each))))
        header = ("", "Mean (ms)", "95th percentile (ms)", "Mean before the shift (ms)", "Failed")
        lines.append(markdown_table(header, rows))
    for name in runs[0]["drills"]:
        totals = {k: sum(run["drills"][name][k] for run in runs) for k in runs[0]["drills"][name]}
        lines.append(
            f"With {name}: {', '.join(f'{n} {k}' for k, n in totals.items())}.".replace("_", " ")
        )
    return "\n\n".join(lines)


def sizes(part: dict[str, Any]) -> str:
    excess = ", ".join(f"{name} {x:+.1e}" for name, x in part["delay_over_ours"].items())
    rows = []
    for name, times in part["growth"].items():
        small_s, large_s = (row["median_s"] for row in times.values())
        ratio = large_s / small_s
        growth = (f"{ratio:.1f}", f"{np.log10(ratio):.2f}")
        rows.append((name, " to ".join(times), _ms(small_s), _ms(large_s), *growth))
    header = ("Setting", "Tenfold", "From (ms)", "To (ms)", "Ratio", "Exponent")
    return (
        f"One frame of {part['num_envs']} environments with {part['cells']} cells:\n\n"
        f"{_contest(part['times'])}\n\nDelay over ours: {excess}.\n\n{markdown_table(header, rows)}"
    )


def job(part: dict[str, Any]) -> str:
    rows = [(name, *_beside_ours(part, name, 0), f"{part[name]['delay_s']:.3f}") for name in part]
    return markdown_table(("", "Seconds", "Times ours", "Delay (s)"), rows)


def small(part: dict[str, Any]) -> str:
    rows = [(job, name, *_beside_ours(part[job], name, 1)) for job in part for name in part[job]]
    return markdown_table(("Job", "", "Seconds", "Times ours"), rows)


def gpu(part: dict[str, Any]) -> str:
    rows = [(f"{int(envs):,}", *_program(row)) for envs, row in part.items()]
    table = markdown_table(("Environments", *PROGRAM), rows)
    return f"The training step for an H100, compiled and not run:\n\n{table}"


def device(part: dict[str, Any]) -> str:
    routing, ours = part["routing"], part["job"]["ttosc_jax"]["frames_per_s"]
    above = ", ".join(f"{name} {x:.1e}" for name, x in routing["above_optimum"].items())
    sizes = [(f"{int(envs):,}", *_training(row)) for envs, row in part["training"].items()]
    by_size = ("Environments", "Frames/s", "Launches a frame", "Peak (GB)", "Estimated (GB)")
    jobs = [
        (
            name,
            *(f"{row[key]:.1f}" for key in ("cold_s", "seconds")),
            f"{row['frames_per_s']:,.0f} ({row['frames_per_s'] / ours:.2f} of ours)",
            f"{row['delay_s']:.3f}",
        )
        for name, row in part["job"].items()
    ]
    return "\n\n".join(
        [
            f"{routing['path']} One frame of {routing['num_envs']} environments:",
            _contest(routing["times"], compiling=False),
            f"The worst slot's delay above the optimum, at most: {above}.",
            markdown_table(by_size, sizes),
            *(row["refused"] for row in part["training"].values() if "refused" in row),
            markdown_table(("The job", "Cold (s)", "Warm (s)", "Frames/s", "Delay (s)"), jobs),
            *([population(part["population"])] if "population" in part else []),
        ]
    )


def _training(row: dict[str, Any]) -> list[str]:
    forms = {
        "frames_per_s": ",.0f",
        "launches_a_frame": ".0f",
        "peak_gb": ".2f",
        "estimated_gb": ".2f",
    }
    return [format(row[key], form) if key in row else "" for key, form in forms.items()]


def _program(row: dict[str, Any]) -> tuple[str, ...]:
    counts = (f"{row['launches_a_frame']:.0f}", str(row["open_loops"] + row["branches"]))
    return "kernel" if row["has_kernel"] else "xla", *counts, f"{row['memory_gb']:.2f}"


def placement(part: dict[str, Any]) -> str:
    names = list(next(iter(part.values()))["curves"])
    rows = [
        (
            size,
            f"{case['bound_s']:.3f}",
            *(
                "{1:.3f} after {0:.2g} s".format(*min(curve, key=lambda x: round(x[1], 3)))
                for curve in case["curves"].values()
            ),
            f"{case['scip_bound_s']:.3f}" if "scip_bound_s" in case else "",
        )
        for size, case in part.items()
    ]
    return markdown_table(("Best delay (s)", "Our bound", *names, "SCIP's bound"), rows)


def latency(part: dict[str, Any]) -> str:
    slot, decision = _contest(part["slot"]), _contest(part["decision"])
    return f"One slot's routing:\n\n{slot}\n\nOne decision of all agents:\n\n{decision}"


def stages(part: dict[str, Any]) -> str:
    whole_s = part["frame_s"]
    seconds = part["stages_s"] | {"whole step": whole_s}
    rows = [(name, f"{1000 * s:.1f}", f"{s / whole_s:.0%}") for name, s in seconds.items()]
    update, matmul = part["update_gflops"], part["matmul_gflops"]
    return (
        f"{markdown_table(('Stage, timed alone', 'ms a frame', 'Of the step'), rows)}\n\n"
        f"{part['frames_per_s']:,.0f} frames/s. The update runs at {update:.0f} GFLOP/s, "
        f"{update / matmul:.0%} of a large matmul's {matmul:.0f}."
    )


def learning(part: dict[str, list[Any]]) -> str:
    ours_s = np.median([run["seconds"] for run in part["ttosc_jax"]])
    rows = []
    for name, runs in part.items():
        marks = ["" if run["reached"] else "over " for run in runs]
        each = (f"{mark}{run['seconds']:.0f}" for mark, run in zip(marks, runs, strict=True))
        seconds, rate, cores = (
            np.median([run[key] for run in runs]) for key in ("seconds", "frames_per_s", "cores")
        )
        ratio = f"{max(marks)}{seconds / ours_s:.1f}"
        rows.append((name, ", ".join(each), ratio, f"{rate:,.1f}", f"{cores:.1f}"))
    header = ("", "Seconds to 0.97 of Popularity, by seed", "Times ours", "Frames/s", "Cores")
    return markdown_table(header, rows)


def policies(part: dict[str, Any]) -> str:
    names = list(next(iter(part.values()))["delay_s"])
    delay_s = np.array([list(case["delay_s"].values()) for case in part.values()])
    yardstick_s = delay_s[:, [names.index("static"), names.index("last_frame")]].min(1)
    ratios = delay_s / yardstick_s[:, None]
    times = [case["times"].values() for case in part.values() if "times" in case]
    seconds = np.array([[row["median_s"] for row in each] for each in times])
    rows = [
        [name, f"{case_s:.3f}", *(f"{x:.3f}" for x in row)]
        for name, case_s, row in zip(part, yardstick_s, ratios, strict=True)
    ] + [["Mean", "", *(f"{x:.3f}" for x in ratios.mean(0))]]
    header = ["Delay over the yardstick", "Yardstick (s)", *names]
    if times:
        faster = seconds[:, 1] / seconds[:, 0]
        header += ["pretrained (ms)", "Times faster than plan_deployment"]
        for row, case_s, factor in zip(rows, seconds[:, 0], faster, strict=False):
            row += [_ms(case_s), f"{factor:.0f}"]
        rows[-1] += ["", f"median {np.median(faster):.0f}"]
    return markdown_table(header, rows)


def generalist(part: dict[str, Any]) -> str:
    rows = [
        (size, name, _ms(row["median_s"]), f"{case['peak_gb']:.2f}")
        for size, case in part["sizes"].items()
        for name, row in case["times"].items()
    ]
    times = markdown_table(("Size", "Policy", "A decision (ms)", "The process's peak (GB)"), rows)
    return policies(part["cases"]) + f"\n\n{times}" * bool(rows)


def population(part: dict[str, Any]) -> str:
    rows = [
        (
            name,
            f"{x['runs']:,}",
            f"{x['seconds']:.0f}",
            f"{x['seconds'] / x['runs']:.3g}",
            f"{x['delay_s']:.3f}",
        )
        for name, x in part.items()
    ]
    return markdown_table(("Small runs", "Count", "Seconds", "Each", "Last delay (s)"), rows)


def startup(part: dict[str, Any]) -> str:
    first, second = (
        "{median_s:.1f} s ({min_s:.1f} to {max_s:.1f})".format(**row) for row in part.values()
    )
    share = part["second"]["median_s"] / part["first"]["median_s"]
    return f"To the first update: {first}, then {second}, which is {share:.2f} of it."


def scaling(part: dict[str, list[Any]]) -> str:
    forms = ("{value}", "{frame_s:.3f}", "{compile_s:.0f}", "{peak_gb:.2f}")
    rows = [(name, *(f.format(**p) for f in forms)) for name in part for p in part[name]]
    return markdown_table(("Setting", "Value", "s a frame", "Compiling (s)", "Peak (GB)"), rows)


def _beside_ours(times: dict[str, Any], name: str, digits: int) -> tuple[str, str]:
    """A contender's seconds with their range, and their ratio to this package's."""
    median, low, high = (f"{times[name][x]:.{digits}f}" for x in ("median_s", "min_s", "max_s"))
    ratio = times[name]["median_s"] / times["ttosc_jax"]["median_s"]
    return f"{median} ({low} to {high})", f"{ratio:.2f}"


def _contest(times: dict[str, Any], compiling: bool = True) -> str:
    rows = [
        (
            name,
            _ms(row["median_s"]),
            f"{_ms(row['min_s'])} to {_ms(row['max_s'])}",
            f"{row['median_s'] / times['ttosc_jax']['median_s']:,.1f}",
            f"{row['cores']:.1f}",
            f"{row['first_s'] - row['median_s']:.1f}" if name.startswith("ttosc_jax") else "",
        )
        for name, row in times.items()
    ]
    header = ("", "Median (ms)", "Range", "Times ours", "Cores", *["Compiling (s)"] * compiling)
    return markdown_table(header, [row[: len(header)] for row in rows])


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.0f}" if seconds >= 0.1 else f"{1000 * seconds:.3g}"
