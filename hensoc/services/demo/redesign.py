"""Design the demonstration's model again, after a change of crude-train or of the design. It takes minutes."""

from dataclasses import replace

from hensoc.case.loading import case_text, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.dynamics.scenario import load_scenario
from hensoc.services.demo.running import CASE, MODEL, SCENARIO
from hensoc.soc.design.campaign import design

_SAMPLES = 2_000  # enough for a linear law


def main() -> None:
    case, events = load_case(CASE), load_scenario(SCENARIO).events
    connector, text = BuiltinConnector(case), case_text(case)
    model = design(connector, case_text=text, method="gradient-linear", samples=_SAMPLES, progress=print).model
    # The laws for what the scenario never brings would make the file ten times as large.
    failing = {event.sensor for event in events}
    cleaned = {name.removesuffix(".ua") for event in events for name, value in event.set.items() if value == 0}
    fallbacks = {name: law for name, law in model.fallbacks.items() if name in failing}
    outages = {name: law for name, law in model.outages.items() if name in cleaned}
    replace(model, fallbacks=fallbacks, outages=outages, manual={}).save(MODEL)


if __name__ == "__main__":
    main()
