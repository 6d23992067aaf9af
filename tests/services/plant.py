"""A simulated plant with noisy sensors that follows a controller's setpoints."""

from hensoc.soc.design.sampling import draw_disturbances


def operate(connector, step, count, rng, fixed=(), offsets=()):
    """`count` instants, with new disturbances every five. Returns each one's readings and answer."""
    description, history = connector.description, []
    positions = {name: description.variables[name].value for name in description.free_handles}
    for instant in range(count):
        if instant % 5 == 0:
            disturbances = draw_disturbances(description, 1, rng) | dict(fixed)
        values = connector.evaluate(disturbances | positions).values
        readings = positions | {
            x.name: values[x.variable].item() + x.noise * rng.normal() + dict(offsets).get(x.name, 0.0)
            for x in description.sensors
        }
        answer = step(readings)
        history.append((readings, answer))
        positions = answer.setpoints if answer.apply else positions
    return history
