"""What each cleaning would gain at one state of a running plant, quickly."""

from collections.abc import Mapping, Sequence

import numpy as np

from hensoc.connectors.builtin import BuiltinConnector


def gains_as_running(connector: BuiltinConnector, state: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
    """In the objective's unit, the largest first, with the free handles where `state` has them."""
    flowsheet, description = connector.simulator, connector.description
    inputs = {name: np.full(1 + len(names), value) for name, value in state.items()}
    for point, name in enumerate(names, 1):
        size = f"{name}.ua"
        inputs[size][point] = max(flowsheet.places[name].design["ua"], state[size])
    objective = connector.unsaturated().evaluate(inputs).values[description.objective]
    gains = (objective[1:] - objective[0] if description.maximize else objective[0] - objective[1:]).tolist()
    known = [(name, gain) for name, gain in zip(names, gains, strict=True) if np.isfinite(gain)]
    return dict(sorted(known, key=lambda each: -each[1]))
