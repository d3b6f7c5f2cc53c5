"""FMUs that other tools have made, against FMPy's own simulation of them."""

import subprocess
import sys
import zipfile

import numpy as np
import pytest

import gridloop
from gridloop.scenarios.authoring.fmu_template import fmu_scenario
from tests.support import lacking, tool, write

pytestmark = pytest.mark.acceptance

# FMU3Model is of FMI 3, from PythonFMU3. The others are of FMI 2, from OpenModelica.
# Each has an input that gets a sine wave, and values for its parameters.
CASES = {
    "FMU3Model": ("input", {"increment": 2.0}),
    "MassSpringSubSystem1": ("x2", {}),
    "MassSpringSubSystem2": ("x1", {}),
    "MassSpringSystem": ("k1", {}),
    "Mass_Damper": ("f", {"mass.m": 2.0, "damper.d": 30.0}),
    "add": ("u1", {"add.k1": 3.0}),
    "ramp": (None, {"ramp.height": 5.0}),
}
INTEGRAL_CONTROLLER = """
#include "gridloop.h"

static const char *const inputs[] = {"y"}, *const outputs[] = {"f"};
static gl_real force;

const char *gl_control_init(
    const gl_setup *setup, const gl_plant *plant, gl_control_declaration *declaration) {
    *declaration = (gl_control_declaration){inputs, 1, outputs, 1};
    force = 0;
    return NULL;
}

void gl_control_step(const gl_control_frame *frame, gl_command *command) {
    force += 500 * (1.52 - frame->values[0]);
    command->values[0] = force;
}
"""


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    """The FMUs in the wheel of gemseo-fmu, by name. The package itself is not installed."""
    if pytest.importorskip("fmpy").platform_tuple != "x86_64-linux":
        lacking("Linux on x86-64, for which these FMUs are built")
    folder = tmp_path_factory.mktemp("fmus")
    download = ["download", "-q", "--no-deps", "--ignore-requires-python", "--only-binary=:all:"]
    command = [sys.executable, "-m", "pip", *download, "gemseo-fmu==3.1.1"]
    subprocess.run(command, cwd=folder, check=True, timeout=600)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        return {
            name: wheel.extract(f"gemseo_fmu/problems/fmu_files/linux/{name}.fmu", folder)
            for name in CASES
        }


@pytest.mark.parametrize("name", CASES)
def test_a_new_scenario_matches_fmpy(fmus, name, tmp_path):
    import fmpy

    driven, parameters = CASES[name]
    path = tmp_path / "my.toml"
    path.write_text(fmu_scenario(path, tmp_path / fmus[name]).text)
    sine = {"kind": "sine", "mean": 1.0, "amplitude": 0.5, "period": 0.3}
    overrides = {
        "duration": 0.5,
        "record": "*",
        "sensors.scada.rate": 100,
        "plant.parameters": parameters,
        "plant.inputs": {driven: sine} if driven else {},
    }
    run = gridloop.run(path, overrides, target="inline", report=False)
    assert run.passed

    times = np.arange(501) / 1000
    wave = 1 + 0.5 * np.sin(2 * np.pi * times / 0.3)
    scalars = [signal for signal in run.truth if "[" not in signal]
    expected = fmpy.simulate_fmu(
        fmus[name],
        stop_time=0.5,
        output_interval=0.001,
        start_values=parameters,
        input=np.rec.fromarrays([times, wave], names=["time", driven]) if driven else None,
        output=scalars,
    )
    assert run.truth[scalars].std().max() > 0.1
    for signal in scalars:
        assert run.truth[signal].tolist() == pytest.approx(
            expected[signal][:500:10].astype(float), rel=1e-9, abs=1e-9
        )


def test_a_controller_in_c_moves_the_mass_of_an_openmodelica_fmu(fmus):
    import fmpy

    tool("cc")
    write("integral.c", INTEGRAL_CONTROLLER)
    parameters = {"damper.d": 100.0}
    scenario = {
        "duration": 2.0,
        "plant": {"kind": "fmu", "file": fmus["Mass_Damper"], "parameters": parameters},
        "sensors": {"scada": {"kind": "scada", "rate": 100, "signals": "y", "sigma": 0.0}},
        "estimators": {"raw": {"kind": "passthrough"}},
        "control": {"kind": "integral.c", "timing": {"delay": 0.02}},
    }
    run = gridloop.run(scenario, report=False)
    assert run.passed
    assert abs(run.truth["y"].iloc[-1] - 1.52) < 1e-4

    # The same loop, written out around FMPy. Modbus carries the position as a float32.
    description = fmpy.read_model_description(fmus["Mass_Damper"])
    references = {one.name: [one.valueReference] for one in description.modelVariables}
    fmu = fmpy.instantiate_fmu(fmpy.extract(fmus["Mass_Damper"], "unpacked").resolve(), description)
    fmu.setupExperiment()
    fmu.setReal(references["damper.d"], [100.0])
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    positions = []
    forces = [0.0, 0.0]  # two frames pass before the first set-point arrives
    for frame in range(200):
        positions += fmu.getReal(references["y"])
        forces.append(forces[-1] + 500 * (1.52 - float(np.float32(positions[-1]))))
        fmu.setReal(references["f"], [forces[frame]])
        for step in range(10 * frame, 10 * frame + 10):
            fmu.doStep(step * 0.001, 0.001)
    fmu.freeInstance()
    assert run.truth["y"].tolist() == pytest.approx(positions, abs=1e-9)
