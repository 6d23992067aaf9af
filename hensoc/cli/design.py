"""hensoc design"""

from typing import TYPE_CHECKING, Annotated

import typer

from hensoc.cli.common import (
    CaseArgument,
    JsonOption,
    OutOption,
    SeedOption,
    emit,
    prepare_folder,
    print_table,
    progress,
    say,
)
from hensoc.cli.simulator_options import (
    AllowScriptsOption,
    SchedulerOption,
    WorkersOption,
    campaign_simulator,
    tally_fields,
)

if TYPE_CHECKING:
    from hensoc.soc.law.model import Model

_FALLBACKS_SHOWN = 5


def command(
    case: CaseArgument,
    out: OutOption = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help="Use this method instead of the default.")] = None,
    compare: Annotated[bool, typer.Option("--compare", help="Run every method that applies, side by side.")] = False,
    max_sensors: Annotated[int | None, typer.Option(metavar="N", help="Choose the best N sensors.")] = None,
    require: Annotated[
        list[str] | None, typer.Option(metavar="SENSOR", help="Keep this sensor among those chosen. Repeatable.")
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="SENSOR", help="Never read this sensor. Repeatable.")
    ] = None,
    fallbacks: Annotated[bool, typer.Option(help="Add laws for a failed sensor, an outage and manual.")] = True,
    samples: Annotated[int | None, typer.Option(metavar="N", help="Fit to this many operating points.")] = None,
    sampling: Annotated[
        str | None, typer.Option(metavar="PLAN", help="Sample by random, latin-hypercube, sobol or factorial.")
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Call the simulator at most N times, validation included. "
            "An expensive one gets 100 calls for each disturbance and CV by default, and at least 500.",
        ),
    ] = None,
    seed: SeedOption = 0,
    workers: WorkersOption = 1,
    scheduler: SchedulerOption = None,
    allow_scripts: AllowScriptsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Design controlled variables, and prove their gain and their loss in closed loop.

    With --out it writes model.json, report.html and samples.parquet.

    Example: hensoc design crude-preheat --out run
    """
    from hensoc.case.loading import case_text, load_case
    from hensoc.reports import design_gain as gain
    from hensoc.reports import design_summary as summary
    from hensoc.reports.design_files import write_design
    from hensoc.soc.design.campaign import design

    loaded = load_case(case)
    prepare_folder(out)

    def keep(model: "Model") -> None:
        if out:
            model.save(out / "model.json")
            show(f"Saved the validated law in {out / 'model.json'}")

    with (
        progress() as show,
        campaign_simulator(loaded, out, workers, scheduler, allow_scripts, show) as (connector, tally),
    ):
        result = design(
            connector,
            case_text=case_text(loaded),
            method=method,
            seed=seed,
            samples=samples,
            progress=show,
            compare=compare,
            max_sensors=max_sensors,
            require=require or (),
            exclude=exclude or (),
            fallbacks=fallbacks,
            budget=budget,
            sampling=sampling,
            keep=keep,
        )
        written = write_design(out, loaded, result) if out else []
    model = result.model
    if as_json:
        emit(summary.design_fields(result) | tally_fields(tally))
        return
    say(summary.design_answer(result))
    print_table("Gain", *gain.gain_table(result))
    print_table("What the margins cost", *gain.margins_table(result))
    runs = "" if result.budget else f" on {result.chosen.performance.runs:,} fresh disturbances"
    print_table(f"Closed loop{runs}", *summary.methods_table(result))
    print_table(f"Harder trials{', estimated on the surrogate' * bool(result.budget)}", *summary.trials_table(result))
    print_table("Methods that do not apply", ("method", "why"), result.skipped.items())
    if result.selection:
        basis = summary.basis_of(result, result.selection.curve[0].performance)
        print_table(f"The default method with fewer sensors, on {basis}", *summary.sensor_curve_table(result))
    header, rows = summary.fallbacks_table(result)
    if rows and (checked := model.fallbacks[rows[0][0]].validation):
        which = f"The {_FALLBACKS_SHOWN} worst fallbacks" if len(rows) > _FALLBACKS_SHOWN else "Fallbacks"
        print_table(
            f"{which} for a failed sensor, on {summary.basis_of(result, checked)}", header, rows[:_FALLBACKS_SHOWN]
        )
    say()
    about_gain = (gain.gain_assumptions(result), *gain.gain_remarks(result), gain.margin_advice(result))
    for line in filter(None, (*about_gain, *model.notes, result.chosen.fitted.stopped)):
        say(line)
    say(f"Wrote {', '.join(map(str, written))}." if out else "Add --out DIR to keep the model and get its report.")
