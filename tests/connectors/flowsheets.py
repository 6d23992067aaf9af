"""The flowsheet and results that DWSIM saved, and small flowsheets in the same format for the double."""

from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from hensoc.case.loading import case_from_data

DATA = Path(__file__).parent / "data"

TWO_BRANCH = """
format = 1
maximize = "feed.outlet"

[simulator]
connector = "dwsim"
file = "two-branch-hen.dwxmz"

[simulator.variables]
"S.A" = { tag = "SPLIT", property = "ratio_1", handle = true }
"S.B" = { tag = "SPLIT", property = "ratio_2", handle = true }
"feed.supply" = { tag = "FEED", property = "temperature" }
"feed.mass_flow" = { tag = "FEED", property = "mass_flow" }
"feed.outlet" = { tag = "PRODUCT", property = "temperature" }
"E1.ua" = {}
"E1.duty" = {}
"E1.hot_out" = {}
"E1.cold_out" = {}
"E2.duty" = {}
"E2.hot_out" = {}
"E2.cold_out" = {}

[limits]
"S.A" = { min = 0.1, max = 0.9 }

[disturbances]
"feed.supply" = ["290 K", "310 K"]
"feed.mass_flow" = [6, 14]
"""


def stored_points():
    """The inputs and results of the 54 points that DWSIM solved, in hensoc's names and units."""
    table = np.genfromtxt(DATA / "two-branch-hen-results.csv", delimiter=",", names=True)
    inputs = {"S.A": table["split_to_E1"], "feed.supply": table["feed_T_K"] - 273.15}
    results = {"feed.outlet": table["PRODUCT_T_K"] - 273.15}
    for name, branch, hot in (("E1", "A", "H1"), ("E2", "B", "H2")):
        results[f"{name}.duty"] = table[f"{name}_duty_kW"]
        results[f"{name}.cold_out"] = table[f"{branch}_OUT_T_K"] - 273.15
        results[f"{name}.hot_out"] = table[f"{hot}_OUT_T_K"] - 273.15
    return inputs | {"feed.mass_flow": table["feed_kg_s"]}, results


def _elements(**fields):
    return "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())


def stream(tag, kelvin=300, flow=1, spec="Temperature_and_Pressure", vapour=0):
    phases = (
        _elements(ID=0, Properties=_elements(temperature=kelvin, pressure=2e6, massflow=flow)),
        _elements(ID=2, Properties=_elements(molarfraction=vapour)),
    )
    return unit("MaterialStream", tag, SpecType=spec, Phases="".join(_elements(Phase=phase) for phase in phases))


def unit(kind, tag, inlets=(), outlets=(), extra="", **fields):
    return {"kind": kind, "tag": tag, "in": list(inlets), "out": list(outlets), "xml": _elements(**fields) + extra}


def splitter(tag, inlet, outlets, ratios):
    saved = "".join(_elements(SplitRatio=ratio) for ratio in ratios)
    return unit("Splitter", tag, [inlet], outlets, OperationMode="SplitRatios", SplitRatios=saved)


def exchanger(tag, inlets, outlets, mode="CalcBothTemp_UA", **fields):
    fields = {"CalculationMode": mode, "OverallCoefficient": 500, "Area": 10} | fields
    return unit("HeatExchanger", tag, inlets, outlets, **fields)


def spec(tag, source, target, factor, offset=0):
    """It sets the target, an (id, code), to a linear function of the source."""
    links = '<SourceObjectData ID="{}" Property="{}"/><TargetObjectData ID="{}" Property="{}"/>'
    return unit("Spec", tag, extra=links.format(*source, *target), Expression=f"{factor}*X+{offset}")


def adjust(tag, moved, read, kelvin, most, running="true", tolerance=1e-4):
    """It moves a heater's duty to bring a stream to a temperature."""
    links = f'<ManipulatedObjectData ID="{moved}" Property="PROP_HT_3"/>'
    links += f'<ControlledObjectData ID="{read}" Property="PROP_MS_0"/>'
    return unit(
        "Adjust", tag, extra=links, AdjustValue=kelvin, Tolerance=tolerance, MaxVal=most, SimultaneousAdjust=running
    )


def write_flowsheet(
    path, *blocks, scripts="", compounds="<Compound><Name>Water</Name></Compound>", package="Steam", units=()
):
    """Streams that are only named by a unit are added."""
    blocks = list(blocks)
    tags = [block["tag"] for block in blocks]
    blocks += [stream(tag) for tag in dict.fromkeys(t for b in blocks for t in b["in"] + b["out"] if t not in tags)]
    shown = {
        "Splitter": "NodeOut",
        "Mixer": "NodeIn",
    }
    shown |= {kind: f"OT_{kind}" for kind in ("Recycle", "Adjust", "Spec")}
    objects = graphics = ""
    for number, block in enumerate(blocks):
        tag, ends = block["tag"], {}
        name = tag if tag.isalnum() and tag not in tags[:number] else f"id{number}"
        for side, other, way in (("in", "out", "From"), ("out", "in", "To")):
            attached = block[side] or [each["tag"] for each in blocks if tag in each[other]]
            ends[side] = "".join(f'<Connector Attached{way}ObjID="{end}"/>' for end in attached)
        head = _elements(Type=f"DWSIM.{block['kind']}", Name=name, Calculated="true")
        objects += _elements(SimulationObject=head + block["xml"])
        kind, active = shown.get(block["kind"], block["kind"]), block.get("active", "true")
        graphic = _elements(Name=name, Tag=escape(tag), ObjectType=kind, Active=active)
        graphics += _elements(
            GraphicObject=graphic + _elements(InputConnectors=ends["in"], OutputConnectors=ends["out"])
        )
    packages = _elements(PropertyPackage=_elements(ComponentName=package))
    sections = _elements(SimulationObjects=objects, GraphicObjects=graphics, PropertyPackages=packages)
    sections += _elements(Compounds=compounds, ScriptItems=scripts)
    sections += _elements(Settings=_elements(SelectedUnitSystem1=_elements(**dict(units))))
    path.write_text(_elements(DWSIM_Simulation_Data=sections), encoding="utf-8")
    return path


def case_for(path, variables, simulator=(), **tables):
    table = {"connector": "dwsim", "file": path.name, "variables": variables, **dict(simulator)}
    return case_from_data({"format": 1, "simulator": table, **tables}, folder=path.parent)
