"""Warns of what went wrong on a serial line, and of what that means for a replay."""

from collections.abc import Iterator

from gridloop.results.storage.manifest import Manifest


def serial_warnings(manifest: Manifest, name: str) -> Iterator[str]:
    """Yield the warnings about the named estimator's line, and about that of the one it replays."""
    record = manifest.estimators[name]
    if counts := record.serial:
        if counts["resets"]:
            yield (
                f"'{name}': the device had {_counted(counts['resets'], 'reset')} during the run, "
                "after which its estimator started afresh. The journal has the times. Look for a "
                "crash, a watchdog or a weak power supply."
            )
        if counts["gaps"] or counts["corrupt_packets"]:
            yield (
                f"'{name}': the serial line had {_counted(counts['gaps'], 'gap')} and "
                f"{_counted(counts['corrupt_packets'], 'corrupt packet')}, including the warm-up. "
                "A gap is a frame that got no estimate."
            )
    if manifest.was_replayed(name):
        original = manifest.estimators[str(record.frames)].serial
        if original and (original["gaps"] or original["resets"]):
            yield (
                f"'{name}' got every frame that was meant for '{record.frames}', whose device had "
                f"{_counted(original['gaps'], 'gap')} and {_counted(original['resets'], 'reset')}. "
                "That device saw another sequence of frames, so their estimates may differ even "
                "if their code is the same."
            )


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
