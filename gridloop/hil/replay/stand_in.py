"""What a target is told in a replay, which has no plant and no sensors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from gridloop.core.options import Options
from gridloop.core.signals import Channel
from gridloop.hil.replay.plan import Plan
from gridloop.hil.replay.recorded import RecordedRun
from gridloop.models.base import ModelDescription
from gridloop.plants.base import Plant
from gridloop.scenarios.scenario import Part, Scenario


@dataclass(frozen=True)
class ReplayScenario(Scenario):
    """A scenario with one estimator that reads no sensor, so that its agent awaits stored frames.

    With it, every target starts an estimator for a replay just as it does for a run.
    """

    stored_models: Mapping[str, ModelDescription] = field(default_factory=dict, repr=False)

    def channels_of(self, *sensors: str) -> list[Channel]:
        """Return the channels of the stored frames."""
        return list(self.channels)

    def model_description(self, estimator: str) -> ModelDescription:
        return self.stored_models[estimator]


def replay_scenario(recorded: RecordedRun, plan: Plan) -> ReplayScenario:
    """Return the scenario for the plan's estimator. Raises `InputError` if its model is unknown."""
    manifest = recorded.manifest
    name = plan.entry.name
    description = recorded.model_description(plan.like)
    model = recorded.model(plan.like)
    return ReplayScenario(
        name=manifest.name,
        description=manifest.description,
        duration=manifest.duration,
        warmup=manifest.warmup,
        seed=manifest.seed,
        clock="lockstep",
        direct=None,
        plant=Part("", Plant, Options()),  # type: ignore[type-abstract]  # it is never built
        model=Part(description["kind"], type(model), model.parameters),
        events=[],
        sensors={},
        links={},
        faults=[],
        estimators={name: replace(plan.entry, sensors=())},
        expect={},
        plant_signals=manifest.signals,
        signals=manifest.signals,
        channels=model.channels,
        protocols={},
        warnings=[],
        document=plan.document,
        stored_models={name: description},
    )
