"""Builds the FMU of coil.c, for FMI 2 or 3, as it is or with a fault."""

import subprocess
import zipfile
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.support import tool

SOURCE = Path(__file__).with_name("coil.c")
FAILURES = [
    "none",
    "fails",
    "discards",
    "terminates",
    "corrupts",
    "warns",
    "cannot_start",
    "crashes",
]
PARAMETER = 'causality="parameter" variability="fixed"'
DISCRETE_INPUT = 'causality="input" variability="discrete"'
DISCRETE_OUTPUT = 'causality="output" variability="discrete"'
# The name, the value reference, the type in FMI 2, and the attributes of variable and type.
VARIABLES = [
    ("i", 1, "Real", 'causality="output" initial="exact"', 'declaredType="Current" start="0"'),
    ("der(i)", 2, "Real", "", 'derivative="1" unit="A/s"'),
    ("u", 3, "Real", 'causality="input"', 'unit="V" min="-100" max="100" start="1"'),
    ("line.R", 4, "Real", f'{PARAMETER} description="Its&#10;resistance"', 'start="2"'),
    ("L", 5, "Real", PARAMETER, 'unit="H" min="0" start="1"'),
    ("fail_at", 6, "Real", PARAMETER, 'start="0"'),
    ("failure", 7, "Enumeration", PARAMETER, 'declaredType="Failure" start="0"'),
    ("closed", 8, "Boolean", DISCRETE_INPUT, 'start="true"'),
    ("tap", 9, "Integer", DISCRETE_INPUT, 'min="1" max="5" start="1"'),
    ("steps", 10, "Integer", DISCRETE_OUTPUT, ""),
    ("label", 11, "String", PARAMETER, ""),
    ("positive", 12, "Boolean", DISCRETE_OUTPUT, ""),
    ("reads", 13, "Real", "", ""),
]
UNUSED = ("unused", 14, "Real", "", "")
PLACES = list(enumerate(["1,1", "1,2", "2,1", "2,2"]))
ONLY_IN_2 = [
    ("time", 0, "Real", "", 'unit="s"'),
    ("load.i", 1, "Real", "", 'declaredType="Current"'),
    *[(f"gains[{at}]", 20 + k, "Real", PARAMETER, f'start="{k + 1}"') for k, at in PLACES],
    *[(f"y[{at}]", 24 + k, "Real", 'causality="output"', "") for k, at in PLACES],
]
SQUARE = '<Dimension start="2"/><Dimension start="2"/>'
ONLY_IN_3 = f"""
<Float64 name="time" valueReference="0" causality="independent"/>
<Float64 name="gains" valueReference="20" {PARAMETER} start="1 2 3 4">{SQUARE}</Float64>
<Float64 name="y" valueReference="24" causality="output">{SQUARE}</Float64>
<UInt64 name="n" valueReference="15" causality="structuralParameter" start="2"/>
<Float32 name="w" valueReference="28" causality="input" start="0">
<Dimension valueReference="15"/></Float32>
<Float32 name="sum" valueReference="16" causality="output"/>
"""
EXPERIMENT = '<DefaultExperiment startTime="0" stopTime="2" stepSize="0.01"/>'


def description(version, more=()):
    items = "".join(f'<Item name="{name}" value="{k}"/>' for k, name in enumerate(FAILURES))
    if version == 2:
        token = "guid"
        types = (
            '<SimpleType name="Current"><Real unit="A" nominal="10"/></SimpleType>'
            f'<SimpleType name="Failure"><Enumeration>{items}</Enumeration></SimpleType>'
        )
        variables = "\n".join(
            f'<ScalarVariable name="{name}" valueReference="{reference}" {outer}>'
            f"<{kind} {inner}/></ScalarVariable>"
            for name, reference, kind, outer, inner in [*VARIABLES, *ONLY_IN_2, *more]
        )
    else:
        token = "instantiationToken"
        types = (
            '<Float64Type name="Current" unit="A" nominal="10"/>'
            f'<EnumerationType name="Failure">{items}</EnumerationType>'
        )
        variables = ""
        for name, reference, kind, outer, inner in [*VARIABLES, *more]:
            tag = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
            alias = '<Alias name="load.i"/>' if name == "i" else ""
            variables += f'<{tag} name="{name}" valueReference="{reference}" {outer} {inner}>'
            variables += f"{alias}</{tag}>\n"
        variables += ONLY_IN_3
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{version}.0" modelName="Coil" {token}="coil">
<CoSimulation modelIdentifier="coil" canBeInstantiatedOnlyOncePerProcess="true"/>
<TypeDefinitions>{types}</TypeDefinitions>
{EXPERIMENT}
<ModelVariables>{variables}</ModelVariables>
<ModelStructure/>
</fmiModelDescription>
"""


@cache
def library(version):
    from fmpy.fmi2 import FMU2Slave
    from fmpy.fmi3 import FMU3Slave

    text = SOURCE.read_text()
    # An FMU must export every function, also those that it does not support.
    for name in dir(FMU2Slave if version == 2 else FMU3Slave):
        if name.startswith("fmi") and f"{name}(" not in text and f"{name}," not in text:
            text += f"int {name}(void) {{ return OK; }}\n"
    with TemporaryDirectory() as folder:
        built = Path(folder, "coil.so")
        command = [tool("cc"), "-shared", "-fPIC", f"-DFMI={version}", "-xc", "-", "-lm"]
        subprocess.run([*command, "-o", built], input=text, text=True, check=True)
        return built.read_bytes()


def members(version=2, more=()):
    fmpy = pytest.importorskip("fmpy")
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    return {
        "modelDescription.xml": description(version, more),
        f"binaries/{platform}/coil{fmpy.sharedLibraryExtension}": library(version),
    }


def zipped(files, path="coil.fmu"):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return str(path)


def coil(version=2, old="", new="", more=()):
    """Write coil.fmu, with one replacement in its description, and return its name."""
    files = members(version, more)
    assert old in files["modelDescription.xml"]
    files["modelDescription.xml"] = files["modelDescription.xml"].replace(old, new)
    return zipped(files)


def scenario(file, **options):
    return {
        "target": "inline",
        "plant": {"kind": "fmu", "file": file, **options},
        "sensors": {"scada": {"kind": "scada", "rate": 10, "signals": "i", "sigma": 0.0}},
        "estimators": {"raw": {"kind": "passthrough"}},
    }
