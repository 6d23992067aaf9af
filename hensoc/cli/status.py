"""hensoc status"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from hensoc.cli.common import JsonOption, emit, print_table, say
from hensoc.cli.server_options import LOCAL_SERVER, ModelNameArgument, ServerOption, connect, utc_text
from hensoc.errors import listing
from hensoc.reports.numbers import quantity

if TYPE_CHECKING:
    from hensoc.v1.plants_pb2 import PlantStatus


def command(
    model: ModelNameArgument = "",
    server: ServerOption = LOCAL_SERVER,
    wait: Annotated[bool, typer.Option("--wait", help="Wait up to 20 s for a server that is starting.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show how a server's plants are doing.

    For each plant: its mode, why it holds and since when, the age of its last call, its handles, failed sensors and
    active limits. The exit status is 1 when anything needs attention, and 2 when the server does not answer.

    Example: hensoc status --server 127.0.0.1:50051
    """
    with connect(server, wait) as client:
        status = client.get_status(model)
        active = {x.model: x.version for x in client.list_models() if x.active and model in ("", x.model)}
    attention = bool(status.faults) or any(plant.needs_attention for plant in status.plants)
    if as_json:
        plants = [_record(plant) for plant in status.plants]
        emit({"needs_attention": attention, "faults": list(status.faults), "models": active, "plants": plants})
    else:
        served = listing(f"{name} (version {version})" for name, version in active.items())
        say(f"{server} serves {served or 'no model'}.{'' if status.plants else ' No plant has called yet.'}")
        for fault in status.faults:
            say(f"Fault: {fault}")
        for plant in status.plants:
            _show(plant)
    raise typer.Exit(int(attention))


def _fields(message: Any) -> dict[str, Any]:
    """A message's fields by name, with None for those that are unset."""
    return {
        field.name: None if field.has_presence and not message.HasField(field.name) else getattr(message, field.name)
        for field in message.DESCRIPTOR.fields
    }


def _record(plant: "PlantStatus") -> dict[str, Any]:
    from hensoc.v1.plants_pb2 import Mode

    fields = _fields(plant)
    return fields | {
        "mode": Mode.Name(plant.mode).removeprefix("MODE_").lower() if plant.mode else None,
        "handles": [_fields(handle) for handle in plant.handles],
        "active_constraints": list(plant.active_constraints),
        **{key: None if fields[key] is None else utc_text(fields[key].seconds) for key in ("time", "since")},
    }


def _show(plant: "PlantStatus") -> None:
    say(f"\n{plant.model}{f' ({plant.plant})' if plant.plant else ''}: {plant.headline}")
    if plant.gateway_message:
        say(f"Gateway: {plant.gateway_message}")
    if not plant.HasField("age"):
        return
    say(f"Last call: {plant.age:,.0f} s ago, by {plant.caller}, for {utc_text(plant.time.seconds)}.")
    verdict = f"{plant.quality.capitalize()}, {'to be' if plant.apply else 'not to be'} applied"
    say(f"Answer of version {plant.version}: {verdict}, since {utc_text(plant.since.seconds)}. {plant.message}".strip())
    if plant.hold and plant.hold != plant.message:
        say(plant.hold)
    if plant.out_of_service:
        say(f"Out of service: {plant.out_of_service}.")
    if plant.stopped:
        say("Once the sensors are checked, start it again with: hensoc plant resume")
    if plant.failed:
        failures = (f"{tag} ({fault.replace('_', ' ')})" for tag, fault in sorted(plant.failed.items()))
        say(f"Failed readings: {listing(failures, most=100)}.")
    if plant.active_constraints:
        say(f"Active limits: {listing(plant.active_constraints, most=100)}.")
    if plant.HasField("estimated_loss"):
        say(f"Estimated loss: {quantity(plant.estimated_loss, plant.loss_unit, 3)}.")
    columns = "tag", "unit", "position", "setpoint", "applied", "low", "high", "manual"
    rows = ([fields[name] for name in columns] for fields in map(_fields, plant.handles))
    print_table("Handles at the last call" if plant.silent else "Handles", ["handle", *columns[1:]], rows)
