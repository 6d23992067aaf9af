"""hensoc simulate"""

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
    """Solve a network at one operating point.

    Example: hensoc simulate three-stream --set H1.supply=180 --set E1.bypass=0.5
    """
    from hensoc.soc.design.operating_point import simulate_point

    run_point(simulate_point, case, settings, period, out, allow_scripts, as_json)
