"""hensoc optimize"""

from hensoc.cli.common import CaseArgument, JsonOption, OutOption, PeriodOption, SetOption
from hensoc.cli.points import run_point
from hensoc.cli.simulator_options import AllowScriptsOption


def command(
    case: CaseArgument,
    settings: SetOption = None,
    period: PeriodOption = None,
    out: OutOption = None,
    allow_scripts: AllowScriptsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the best positions of the free handles, and the constraints that are active there.

    Example: hensoc optimize three-stream --set H1.supply=180 --set C2.mcp=0.55
    """
    from hensoc.soc.design.operating_point import optimize_point

    run_point(optimize_point, case, settings, period, out, allow_scripts, as_json)
