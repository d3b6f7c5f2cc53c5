"""Checks that a change leaves every result as it was, bit for bit.

    python -m benchmarks.same_results REVISION [PATTERN]...

It runs the start of each bundled scenario that matches a pattern such as `nordic/*`, with the
working tree and with that git revision. It compares all tables and scores, except measured times.
The revision's runs are kept in a temporary folder, so a second check takes half as long.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd

from gridloop.core.paths import flatten

ROOT = Path(__file__).parent.parent
SHORT_RUNS = {
    "acdc/*": {"duration": 2.0},
    "acdc/pmu-loss": {"faults.0.start": 1.2, "events.0.at": 1.5},
    "acdc/step": {"warmup": 1.0, "events.0.at": 1.5, "estimators.pece.window": 50},
    "ieee33/*": {"duration": 80.0},
    "ieee33/bad-data": {
        f"faults.{index}.{edge}": 20.0 * (index + 1) + delay
        for index in range(3)
        for edge, delay in (("start", 0), ("end", 10))
    },
    "microgrid/*": {"duration": 1.2},
    "microgrid/lorawan": {"duration": 12.0},
    "microgrid/rare-steps": {"duration": 12.0},
    "nordic/*": {"duration": 6.0},
    "wtg/*": {"duration": 45.0},
}
"""Overrides by pattern. They shorten each scenario, and keep its events and faults in the run."""
MEASURED = ("compute", "latency", "lateness", "timing", "host")
"""Columns and figures with these names depend on the wall clock."""
RUN_ALL = """
import json, sys, gridloop
for name, (overrides, out) in json.loads(sys.argv[1]).items():
    gridloop.run(name, overrides, out=out, target="inline", report=False)
"""


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True).stdout


def run_all(tree, names, out):
    """With the gridloop in that tree. A run that is there already is not repeated."""
    jobs = {}
    for name in names:
        if not (out / name / "summary.json").exists():
            parts = [own for pattern, own in SHORT_RUNS.items() if fnmatchcase(name, pattern)]
            jobs[name] = (
                {key: value for own in parts for key, value in own.items()},
                str(out / name),
            )
    subprocess.run([sys.executable, "-c", RUN_ALL, json.dumps(jobs)], cwd=tree, check=True)


def table_of(folder, name):
    """A frame gets its samples themselves, since their order in `samples` follows the threads."""
    table = pd.read_parquet(folder / name)
    if name.parent.name == "frames":
        samples = list(pd.read_parquet(folder / "samples.parquet").itertuples(index=False))
        table["samples"] = [[samples[row] for row in rows] for rows in table["samples"]]
    return table


def differences(old, new):
    for file in sorted(set(old.rglob("*.parquet")) - {old / "samples.parquet"}):
        name = file.relative_to(old)
        before, after = table_of(old, name), table_of(new, name)
        for column in before.columns.difference(MEASURED):
            if column not in after or _exactly(before[column]) != _exactly(after[column]):
                yield f"{name}: {column}"
    before, after = (
        flatten(json.loads((folder / "summary.json").read_text())["estimators"])
        for folder in (old, new)
    )
    for path, figure in before.items():
        if not set(path.split(".")) & set(MEASURED) and after.get(path, "absent") != figure:
            yield f"summary.json: {path}"


def _exactly(column):
    return column.to_numpy().tobytes() if column.dtype.kind == "f" else list(map(repr, column))


def main(revision, *patterns):
    commit = git("rev-parse", revision).decode().strip()
    kept = Path(tempfile.gettempdir(), f"gridloop-results-{commit[:12]}")
    if not (kept / "tree").exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "gridloop"))) as archive:
            archive.extractall(kept / "tree", filter="data")
    files = sorted((kept / "tree/gridloop/scenarios/bundled").glob("*/*.toml"))
    names = [f"{file.parent.name}/{file.stem}" for file in files]
    names = [name for name in names if any(fnmatchcase(name, own) for own in patterns or ["*"])]
    if not names:
        sys.exit("no bundled scenario matches")
    run_all(kept / "tree", names, kept / "runs")
    with tempfile.TemporaryDirectory() as out:
        run_all(ROOT, names, Path(out))
        found = {name: list(differences(kept / "runs" / name, Path(out, name))) for name in names}
    for name, own in found.items():
        print(f"{name}: {len(own)} differences, such as {own[:3]}" if own else f"{name}: identical")
    sys.exit(any(found.values()))


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
