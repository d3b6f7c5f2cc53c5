"""Says what a replay has replayed, and what its scores cannot show."""

from collections.abc import Iterator, Mapping

from gridloop.core.estimates import Status
from gridloop.results.scoring.summary_types import EstimatorScores
from gridloop.results.storage.aligned_tables import EstimatorRecords
from gridloop.results.storage.manifest import Manifest


def judged_estimators(manifest: Manifest) -> list[str]:
    """Return the estimators on which the run's status depends: in a replay, only the new one."""
    return [manifest.replay["estimator"]] if manifest.replay else list(manifest.estimators)


def incomplete_original(manifest: Manifest) -> Iterator[str]:
    """Yield the reasons for which a replay's frames end before its scenario does."""
    if not manifest.replay:
        return
    source = manifest.replay["frames_of"]
    if manifest.replay["cut_short"]:
        yield f"The run that was replayed did not reach its end. {manifest.replay['cut_short']}"
    if lost := manifest.estimators[source].lost:
        yield f"The frames end early, since in the run that was replayed '{source}' {lost}"


def correct_replayed_timing(
    manifest: Manifest, name: str, estimators: Mapping[str, EstimatorScores]
) -> None:
    """Do not count a replayed estimator's unknown latencies as misses.

    It has inherited the original's late steps, so its timing is valid only if the original's is.
    """
    if manifest.was_replayed(name):
        original = estimators[str(manifest.estimators[name].frames)]
        timing = estimators[name]["timing"]
        timing["deadline_misses"] = None
        timing["miss_rate"] = None
        timing["valid"] = original["timing"]["valid"]


def replay_warnings(manifest: Manifest, estimator: EstimatorRecords) -> Iterator[str]:
    """Yield the warnings about an estimator that got the frames of a real-time run."""
    if not manifest.was_replayed(estimator.name) or manifest.clock != "realtime":
        return
    record = estimator.record
    text = (
        f"'{estimator.name}' was replayed, so its steps are skipped, missing or late where those "
        f"of '{record.frames}' were, however fast it is itself."
    )
    steps = estimator.scored_steps
    in_time = steps["status"].isin([Status.OK, Status.PARTIAL])
    too_slow = in_time & (steps["wait"] + steps["compute"] > record.timing.deadline)
    if too_slow.any():
        text += (
            f" In {too_slow.sum()} steps that count as in time, it computed for longer than the "
            "deadline allows, so it would do worse in the loop."
        )
    yield text
