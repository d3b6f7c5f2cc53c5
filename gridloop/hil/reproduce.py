"""Runs the papers' experiments, and judges their claims."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridloop.core.errors import InputError, RunError, suggest
from gridloop.hil.notebook import Progress, counting, tell
from gridloop.hil.process_settings import ending_gently
from gridloop.hil.sweeps.flashed import require_one_firmware
from gridloop.hil.sweeps.jobs import Job
from gridloop.hil.sweeps.pool import run_here, worker_count
from gridloop.results.redrawn import MARKER, store_figures, stored_figures
from gridloop.results.report.notebook import claims_table, results_html
from gridloop.results.report.paper_page import paper_page, shown_estimators, verdict_counts
from gridloop.results.report.sections import Section
from gridloop.results.run import Run
from gridloop.results.storage.folder import claimed, new_folder
from gridloop.results.storage.manifest import write_atomically
from gridloop.scenarios.loader import changed, load
from gridloop.scenarios.papers import PAPERS
from gridloop.scenarios.papers.base import ClaimRecord, Evidence, Experiment, Paper
from gridloop.scenarios.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Reproduction:
    """The result of `reproduce`."""

    path: Path
    """The folder that holds the runs, the pages and `claims.json`."""
    claims: list[ClaimRecord]
    """A dict for each claim, as in `claims.json`."""
    pages: dict[str, Path]
    """The HTML page of each paper, by the paper's name."""

    def _repr_html_(self) -> str:
        counts = verdict_counts(self.claims)
        return results_html("Reproduction", counts, [claims_table(self.claims)], [], self.path)

    @property
    def passed(self) -> bool:
        """Whether every verdict is the one recorded for its claim."""
        return all(claim["verdict"] == claim["recorded"] for claim in self.claims)

    @property
    def figures(self) -> list[str]:
        """The names of the redrawn figures, such as `nordic.fig-4.bus-1042-real-part`."""
        return list(stored_figures(self.path))

    def plot(
        self,
        figure: str,
        *,
        legend: bool = True,
        width: str | float | None = None,
        height: float | None = None,
        ax: Any = None,
        out: str | Path | None = None,
    ) -> "Figure":
        """Draw one of the `figures`, and return the matplotlib figure.

        The options are those of `Run.plot`. By default the width is a column, or a page for a
        figure with many categories. Raises `InputError` for a wrong name or option, and if
        matplotlib is not installed.
        """
        from gridloop.results.figures.redrawn_figure import plot_redrawn
        from gridloop.results.figures.sheet import Layout

        layout = Layout(width=width, height=height, legend=legend, ax=ax, out=out)
        return plot_redrawn(self.path, [figure], layout)

    def save_figures(
        self, out: str | Path, format: str = "pdf", *, width: str | float | None = None
    ) -> list[Path]:
        """Write each of the `figures` into the folder `out`, and return the files.

        `format` is `svg`, `pdf` or `png`. The `width` and the errors are as for `plot`.
        """
        from gridloop.results.figures.redrawn_figure import save_redrawn
        from gridloop.results.figures.sheet import Layout

        return save_redrawn(self.path, [], Path(out), format, Layout(width=width))


@dataclass(frozen=True)
class _Task:
    """One run of one experiment."""

    paper: str
    experiment: str
    job: Job
    alone: bool
    """Whether no other run may go on beside it."""


def reproduce(
    papers: str | Sequence[str] = (),
    overrides: Mapping[str, Any] | None = None,
    *,
    quick: bool = False,
    seed: int | None = None,
    target: str | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    progress: Progress | None = None,
    say: Callable[[str], None] = tell,
) -> Reproduction:
    """Run the experiments of the papers, and judge each claim.

    - `papers`: one name or several, such as `"nordic"`. By default, all five.
    - `overrides`: values by their dotted paths, which apply to every run.
    - `quick`: use fewer seeds and shorter runs. The figures are then not fit to be quoted.
    - `seed`: the first seed of each experiment.
    - `target`: where the estimators run.
    - `jobs`: how many runs go on at once. By default, one for each core.
    - `out`: the folder for the results. By default, a new one under `runs`.
    - `progress`: called with the number of finished runs and the number of all runs.
    - `say`: called with each notice for the user. By default, only a notebook shows them.

    Raises `InputError` for a wrong name or override, and `RunError` if a run breaks.
    """
    names = _chosen_papers(papers)
    overrides = overrides or {}
    scenarios = {
        (name, label): _scenario_of(experiment, overrides, quick, seed, target)
        for name in names
        for label, experiment in PAPERS[name].experiments.items()
    }
    for notice in dict.fromkeys(text for loaded in scenarios.values() for text in loaded.notices):
        say(notice)
    prepared = {key: Job.of(loaded) for key, loaded in scenarios.items()}
    require_one_firmware(flashed for job in prepared.values() for flashed in job.flashed)
    count = worker_count(list(prepared.values()), jobs)
    folder = new_folder("reproduce") if out is None else Path(out)
    tasks = list(_tasks(prepared, quick, folder))

    with ending_gently(), claimed(folder, MARKER):
        with counting(progress, "Reproduction") as counted:
            runs = _run_all(tasks, count, counted)
        all_claims = []
        pages = {}
        for name in names:
            paper = PAPERS[name]
            evidence: dict[str, list[Run]] = {label: [] for label in paper.experiments}
            for task, run in zip(tasks, runs, strict=True):
                if task.paper == name:
                    evidence[task.experiment].append(run)
            claims = [claim.assess(evidence, quick) for claim in paper.claims]
            pages[name] = folder / f"{name}.html"
            exhibits = paper.exhibits(evidence)
            notices = _notices(quick, overrides)
            write_atomically(pages[name], _page(paper, claims, evidence, exhibits, notices))
            own_runs = [run for made in evidence.values() for run in made]
            store_figures(folder, name, exhibits, notices, shown_estimators(exhibits, own_runs))
            all_claims += claims
        text = json.dumps(all_claims, indent=1, allow_nan=False)
        write_atomically(folder / "claims.json", text + "\n")
    return Reproduction(path=folder, claims=all_claims, pages=pages)


def _chosen_papers(papers: str | Sequence[str]) -> list[str]:
    names = [papers] if isinstance(papers, str) else list(dict.fromkeys(papers or PAPERS))
    for name in names:
        if name not in PAPERS:
            raise InputError(f"there is no paper '{name}'. {suggest(name, PAPERS)}")
    return names


def _tasks(prepared: Mapping[tuple[str, str], Job], quick: bool, folder: Path) -> Iterator[_Task]:
    for (name, label), job in prepared.items():
        experiment = PAPERS[name].experiments[label]
        first_seed = job.seed + experiment.seed_offset
        for seed in range(first_seed, first_seed + experiment.seed_count(quick)):
            seeded = job.seeded(seed, keep=folder / name / label / f"seed-{seed}")
            yield _Task(paper=name, experiment=label, job=seeded, alone=experiment.timed)


def _scenario_of(
    experiment: Experiment,
    overrides: Mapping[str, Any],
    quick: bool,
    seed: int | None,
    target: str | None,
) -> Scenario:
    # Every target of one machine gives the same estimates, so only timing needs its own process.
    where = target or ("local" if experiment.timed else "inline")
    changes = {**experiment.overrides, **(experiment.quick if quick else {})}
    scenario = load(
        changed(experiment.scenario, changes, "the experiment"), overrides, seed=seed, target=where
    )
    if "paper" not in scenario.estimators:
        raise InputError(
            "the claims are about the estimator 'paper': change its `kind`, and leave it enabled"
        )
    return scenario


def _run_all(tasks: Sequence[_Task], count: int, progress: Progress) -> list[Run]:
    runs: dict[int, Run] = {}
    progress(0, len(tasks))
    for alone in (False, True):
        chosen = [index for index, task in enumerate(tasks) if task.alone == alone]
        jobs = [tasks[index].job for index in chosen]
        with closing(run_here(jobs, 1 if alone else count)) as finished:
            for position, outcome in finished:
                index = chosen[position]
                task = tasks[index]
                if outcome["status"] in ("error", "aborted"):
                    reasons = " ".join(outcome["reasons"])
                    raise RunError(f"{task.paper}, experiment '{task.experiment}': {reasons}")
                runs[index] = Run(Path(str(task.job.keep)), outcome)
                progress(len(runs), len(tasks))
    return [runs[index] for index in range(len(tasks))]


def _notices(quick: bool, overrides: Mapping[str, Any]) -> list[str]:
    notices = []
    if quick:
        notices.append(
            "This is a quick reproduction, with fewer seeds and shorter runs. "
            "Do not quote its figures."
        )
    notices += [f"Every run was changed: {key} = {value}." for key, value in overrides.items()]
    return notices


def _page(
    paper: Paper,
    claims: list[ClaimRecord],
    evidence: Evidence,
    exhibits: Sequence[Section],
    notices: Sequence[str],
) -> str:
    experiments = {
        label: (paper.experiments[label].purpose, runs) for label, runs in evidence.items()
    }
    return paper_page(paper.title, notices, claims, exhibits, paper.assumptions, experiments)
