"""Scenarios and checks that the tests of replays share."""

from pathlib import Path

from tests.hil.replay import witness

WITNESS = f"{witness.__file__}:Witness"


def all_protocols(duration, **options):
    """IEEE 14 behind a lossy link, read over Modbus, C37.118 and MQTT at three rates."""
    return {
        "duration": duration,
        "plant": {"kind": "ieee14", "load_noise": 0.05},
        "links": {"wan": {"kind": "delay", "mean": 0.03, "jitter": 0.03, "loss": 0.2}},
        "sensors": {
            "scada": {"kind": "scada", "signals": "bus.*.p", "rate": 7, "link": "wan"},
            "pmus": {"kind": "pmu", "rate": 50, "link": "wan", "coordinates": "rectangular"},
            "nodes": {
                "kind": "send-on-delta",
                "signals": "bus.[1-4].vm",
                "rate": 40,
                "sigma": 0.01,
                "delta": 0.01,
                "link": "wan",
            },
        },
        "timing": {"rate": 20, "wait": 0.04, "hold": 0.1, "deadline": 0.15},
        "estimators": {"mine": {"kind": WITNESS, "log": str(Path("seen").resolve()), **options}},
    }


def frames_as_bits(run, name):
    return [witness.as_bits(frame) for frame in run.frames(name)]


def assert_same_steps(run, name, other):
    """The values and sigmas have the same bits, and the steps the same outcomes and scores."""
    for table in (run.estimates, run.sigmas):
        assert table(name).to_numpy().tobytes() == table(other).to_numpy().tobytes()
    measured = ["message", "latency", "lateness", "compute"]
    assert run.steps(name).drop(columns=measured).equals(run.steps(other).drop(columns=measured))
    first, second = (dict(run.summary["estimators"][each]) for each in (name, other))
    assert first["timing"]["valid"] == second["timing"]["valid"]
    for key in ("kind", "target", "timing", "host"):
        del first[key], second[key]
    assert first == second


def content_of(folder):
    paths = Path(folder).rglob("*")
    return {path: path.is_file() and path.read_bytes() for path in paths}
