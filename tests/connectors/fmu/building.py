"""Build branches.c into an FMU."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy

FAULTS = {"oscillates": 1, "fails": 2, "ends": 3, "nan": 4, "hangs": 5}
# In the order of the value references. The names are those of the two-branch example.
VARIABLES = [
    ("S.A", "input", 'unit="1" start="0.35" min="0" max="1"'),
    ("feed.supply", "input", 'declaredType="Temperature" start="333.15"'),
    ("feed.mcp", "input", 'unit="W/K" start="100000" min="0"'),
    ("H1.supply", "input", 'unit="K" start="393.15"'),
    ("H2.supply", "input", 'unit="K" start="413.15"'),
    ("E1.ua", "parameter", 'unit="W/K" start="50000"'),
    ("E2.ua", "parameter", 'unit="W/K" start="80000"'),
    ("lag", "parameter", 'unit="s" start="40"'),
    ("dead_time", "parameter", 'unit="s" start="0"'),
    ("fault", "parameter", 'start="0"'),
    *((f"E{n}.{side}_out", "output", 'unit="K"') for side in ("cold", "hot") for n in (1, 2)),
    ("feed.outlet", "output", 'declaredType="Temperature"'),
    ("duty", "output", 'unit="W"'),
    ("rise", "output", 'unit="K" relativeQuantity="true"'),
]


def compile_model(compiler, folder):
    library, headers = folder / f"branches{fmpy.sharedLibraryExtension}", Path(fmpy.__file__).with_name("c-code")
    source = Path(__file__).with_name("branches.c")
    # An FMU must export every function of the standard. Those that the model does not write report an error.
    declared = "".join((headers / f"fmi{version}Functions.h").read_text() for version in (2, 3))
    missing = set(re.findall(r"_Export \w+TYPE\s+(\w+);", declared)) - set(re.findall(r"\w+", source.read_text()))
    (rest := folder / "rest.c").write_text("".join(f"int {name}(void) {{ return 3; }}\n" for name in missing))
    subprocess.run([compiler, "-shared", "-fPIC", f"-I{headers}", "-o", library, source, rest, "-lm"], check=True)
    return library


def model_description(version):
    lines = []
    for reference, (name, causality, attributes) in enumerate(VARIABLES):
        head = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        head += ' variability="fixed"' if causality == "parameter" else ""
        old = f"<ScalarVariable {head}><Real {attributes}/></ScalarVariable>"
        lines.append(old if version == 2 else f"<Float64 {head} {attributes}/>")
    old_type = '<SimpleType name="Temperature"><Real unit="K" min="0"/></SimpleType>'
    types = old_type if version == 2 else '<Float64Type name="Temperature" unit="K" min="0"/>'
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="branches" guid="1" instantiationToken="1">
        <CoSimulation modelIdentifier="branches"/><TypeDefinitions>{types}</TypeDefinitions>
        <DefaultExperiment stopTime="200" stepSize="10"/>
        <ModelVariables>{"".join(lines)}</ModelVariables><ModelStructure/></fmiModelDescription>"""


def write_fmu(path, library, version=2, edit=lambda description: description):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", edit(model_description(version)))
        if library:
            archive.write(library, f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/{library.name}")
    return path
