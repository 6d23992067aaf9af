"""Self-optimizing control, targeting, synthesis and reconciliation for heat exchanger networks.

The names here are the public Python interface. Every module below is internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

_EXPORTS = {
    "api": ["design", "optimize", "simulate"],
    "connectors.base": ["Batch", "Connector", "Description", "Limit", "Sensor", "Target"],
    "connectors.channel": ["Credentials", "ServiceError"],
    "connectors.opening": ["Execution", "open_connector"],
    "connectors.pointwise": ["PointConnector", "SolveError"],
    "errors": ["InputError"],
    "synthesis.synthesize": ["synthesize"],
    "targeting.target_study": ["target"],
    "case.loading": ["load_case", "parse_case", "write_case"],
    "case.schema": ["Case"],
    "flowsheet.inputs": ["complete_inputs"],
    "flowsheet.variables": ["Variable"],
    "tables.options": ["TableOptions"],
    "services.client": ["Client"],
    "soc.law.answers": ["Answer", "Answers"],
    "soc.law.controller": ["Controller"],
    "soc.law.instants": ["evaluate"],
    "soc.law.operator_limits": ["HandleLimits"],
    "soc.design.methods.branch_rules": ["Jaeschke"],
    "soc.design.methods.local_model": ["LocalModel"],
    "soc.design.methods.regressor": ["Regressor"],
    "soc.law.model": ["Model", "load_model"],
    "soc.law.readings": ["Quality", "Reading", "Reason", "Timing"],
}
__all__ = sorted(name for names in _EXPORTS.values() for name in names)

if TYPE_CHECKING:
    from hensoc.api import design as design
    from hensoc.api import optimize as optimize
    from hensoc.api import simulate as simulate
    from hensoc.case.loading import load_case as load_case
    from hensoc.case.loading import parse_case as parse_case
    from hensoc.case.loading import write_case as write_case
    from hensoc.case.schema import Case as Case
    from hensoc.connectors.base import Batch as Batch
    from hensoc.connectors.base import Connector as Connector
    from hensoc.connectors.base import Description as Description
    from hensoc.connectors.base import Limit as Limit
    from hensoc.connectors.base import Sensor as Sensor
    from hensoc.connectors.base import Target as Target
    from hensoc.connectors.channel import Credentials as Credentials
    from hensoc.connectors.channel import ServiceError as ServiceError
    from hensoc.connectors.opening import Execution as Execution
    from hensoc.connectors.opening import open_connector as open_connector
    from hensoc.connectors.pointwise import PointConnector as PointConnector
    from hensoc.connectors.pointwise import SolveError as SolveError
    from hensoc.errors import InputError as InputError
    from hensoc.flowsheet.inputs import complete_inputs as complete_inputs
    from hensoc.flowsheet.variables import Variable as Variable
    from hensoc.services.client import Client as Client
    from hensoc.soc.design.methods.branch_rules import Jaeschke as Jaeschke
    from hensoc.soc.design.methods.local_model import LocalModel as LocalModel
    from hensoc.soc.design.methods.regressor import Regressor as Regressor
    from hensoc.soc.law.answers import Answer as Answer
    from hensoc.soc.law.answers import Answers as Answers
    from hensoc.soc.law.controller import Controller as Controller
    from hensoc.soc.law.instants import evaluate as evaluate
    from hensoc.soc.law.model import Model as Model
    from hensoc.soc.law.model import load_model as load_model
    from hensoc.soc.law.operator_limits import HandleLimits as HandleLimits
    from hensoc.soc.law.readings import Quality as Quality
    from hensoc.soc.law.readings import Reading as Reading
    from hensoc.soc.law.readings import Reason as Reason
    from hensoc.soc.law.readings import Timing as Timing
    from hensoc.synthesis.synthesize import synthesize as synthesize
    from hensoc.tables.options import TableOptions as TableOptions
    from hensoc.targeting.target_study import target as target


def __getattr__(name: str) -> Any:
    """Each name is imported when first used, so that evaluating a model loads no solver."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("hensoc")
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(importlib.import_module(f"hensoc.{module}"), name)
    raise AttributeError(f"module 'hensoc' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
