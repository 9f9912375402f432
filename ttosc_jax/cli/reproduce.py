"""Redraw the paper's figures and judge its claims. The same command resumes a broken run."""

import dataclasses
import sys
from collections.abc import Sequence

from ttosc_jax.cli.exits import command, resumable
from ttosc_jax.cli.flags import Parser, config_from, given_settings, start_jax
from ttosc_jax.core.errors import InputError, check_choice, check_count
from ttosc_jax.studies.reproduction.budgets import ABLATION, BUDGETS, FIGURES, find_budget


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("reproduce", __doc__, "[FIGURE ...] ")
    parser.epilog = "A setting's flag overrides the budget, which overrides the default shown."
    add = parser.add_argument
    about = f"{', '.join(FIGURES)} [all], or {ABLATION}."
    add("figures", nargs="*", metavar="FIGURE", help=about)
    add("--budget", default="standard", metavar="|".join(BUDGETS), help="[standard]")
    parser.add_out("A new folder, or one to go on in. [runs/reproduce-BUDGET]")
    add("--networks", type=int, metavar="N", help="Networks to average over. [by the budget]")
    add("--seeds", type=int, metavar="N", help="Training seeds on each network. [by the budget]")
    add("--scheduler", metavar="ADDRESS", help="Compute the points on this Dask cluster.")
    parser.add_config("A TOML file with the scenario. [the default one]")
    parser.add_settings(("", "scenario", "learner", "solver", "evaluation"))
    parsed = parser.parse(arguments)
    budget, settings = find_budget(parsed.budget), given_settings(parsed)
    for name in ("networks", "seeds"):
        if (count := getattr(parsed, name)) is not None:
            check_count(f"--{name}", count, most=1000)
            budget = dataclasses.replace(budget, **{name: count})
    if parsed.networks:
        budget = dataclasses.replace(budget, networks_of={})
    for name in {"algorithm", "baselines"} & set(settings):
        raise InputError(f"Each figure has its own policies, so --{name} does not apply.")
    scenario = config_from(parsed)
    budget.applied(scenario, **settings)
    if scenario.log.is_given or scenario.files.name_a_network:
        raise InputError("The figures vary a drawn scenario, so the config may name no files.")
    names = _figures(parsed.figures)
    with resumable(parsed.out or f"runs/reproduce-{budget.name}") as out:
        start_jax(sys.stdout)
        from ttosc_jax.runs.folder import locked
        from ttosc_jax.studies.reproduction.folder import reproduce
        from ttosc_jax.studies.sweeps.executors import workplace

        (out / "points").mkdir(parents=True, exist_ok=True)
        with locked(out), workplace(sys.stdout, None, parsed.scheduler) as (progress, executor):
            reproduce(budget, names, settings, out, progress, executor, scenario)
    print(f"Figures, their numbers and claims.md are in {out}")


def _figures(given: Sequence[str]) -> list[str]:
    """`4` stands for 4a and 4b."""
    for name in given:
        check_choice("figure", name, (*FIGURES, ABLATION, "4", "5", "6", "all"))
    wanted = set(given or ["all"])
    figures = [name for name in FIGURES if wanted & {name, name[0], "all"}]
    return figures + [ABLATION] * (ABLATION in wanted)
