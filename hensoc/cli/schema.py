"""hensoc schema"""

import json
from typing import Annotated, Literal

import typer

Kind = Literal["case", "scenario", "bridge"]


def command(
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help="case, scenario or bridge.")] = "case",
) -> None:
    """Print a file format's JSON Schema, for an editor that checks and completes TOML.

    Example: hensoc schema > case.schema.json
    """
    from hensoc.case.schema import case_model
    from hensoc.dynamics.scenario import Scenario
    from hensoc.services.bridge.bridge_file import BridgeFile

    table = case_model() if kind == "case" else Scenario if kind == "scenario" else BridgeFile
    print(json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema"} | table.model_json_schema(), indent=1))
