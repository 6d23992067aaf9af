"""Models that need no design campaign: one whose answers can be worked out by hand, and random ones."""

import numpy as np

from hensoc.soc.law.control_law import Constraint, Holder, Law
from hensoc.soc.law.estimators import Branch, JaeschkeTemperatures, Layer, Perceptron, Stage
from hensoc.soc.law.handles import Handle, Handles
from hensoc.soc.law.model import Consistency, Fallback, Model, Objective, TrainedSensor
from hensoc.soc.law.polynomial import Polynomial

HEALTHY = {"T1": 104.0, "T2": 100.0, "T3": 102.0, "S.A": 0.5, "S.B": 0.5}


def _model(name, sensors, law, fallbacks, consistency=None):
    objective = Objective("feed.outlet", "K", True)
    fallbacks = {failed: Fallback(law, None) for failed, law in fallbacks.items()}
    return Model(
        name=name, method="handmade", objective=objective, sensors=tuple(sensors), validation=None, disturbances={},
        notes=(), case_hash="", case=None, law=law, fallbacks=fallbacks, consistency=consistency,
    )  # fmt: skip


def balance_model(gain=0.01, name="balance"):
    """cv = gain (T1 − T2), and S.A moves by −cv/2, by at most 0.05, within 0.1 to 0.9. The loss is cv².

    T3 lies midway between T1 and T2, so 2 T3 − T1 stands in for T2 when that fails. All were trained on 80 to 120 °C.
    """
    each = tuple(Handle(tag, "", 0.1, 0.9, 1.0, 0.5, 0.05) for tag in ("S.A", "S.B"))
    handles = Handles(each, (("S.A", "S.B"),))

    def law(weights):
        linear = 2 * gain * np.array([list(weights.values())], dtype=float)
        gradient = Polynomial(np.zeros(len(weights)), np.ones(len(weights)), np.zeros(1), linear)
        return Law(tuple(weights), handles, gradient, np.array([[2.0]]), 0.5)

    mixing = np.array([[10, 0, 0, 0], [0, 10, 0, 0], [5, 5, 0.3, 0], [0, 0, 0, 0.2], [0, 0, 0, -0.2]])
    consistency = Consistency(np.array([100, 100, 100, 0.5, 0.5]), mixing @ mixing.T + 1e-8 * np.eye(5), 16.0)
    sensors = [TrainedSensor(tag, tag, "°C", 0.2, 80, 120) for tag in ("T1", "T2", "T3")]
    return _model(name, sensors, law({"T1": 1, "T2": -1, "T3": 0}), {"T2": law({"T1": 2, "T3": -2})}, consistency)


def random_model(seed):
    """Any mix of splits, lone handles, limits, holders, quadratic terms, projections and an anchor."""
    rng = np.random.default_rng(seed)
    each, splits = [], []
    for split in range(rng.integers(0, 3)):
        count = int(rng.integers(2, 5))
        splits.append(tuple(f"S{split}.{'ABCD'[branch]}" for branch in range(count)))
        lower, step = float(rng.choice([0, 0.05])), float(rng.choice([0.02, 0.1]))
        each += [Handle(name, "", lower, float(rng.choice([0.7, 1])), 1.0, 1 / count, step) for name in splits[-1]]
    if not splits or rng.random() < 0.5:
        each.append(Handle("E1.bypass", "", 0.0, 1.0, 1.0, 0.2, 0.1))
    if rng.random() < 0.4:
        each.append(Handle("heater.duty", "kW", 0.0, None, 500.0, 100.0, 50.0))
    handles = Handles(tuple(each), tuple(splits))
    spans = handles.span[handles.independent]
    sensors = [TrainedSensor(f"TI-{n}", f"E{n}.hot_out", "°C", 0.2, 80, 120) for n in range(rng.integers(5, 7))]
    sensors.append(TrainedSensor("ZI-9", "E9.bypass", "", 0.002, 0.0, 0.3))
    holder = Holder("ZI-9", 0.01, 0.4, 2.0, 6.0)
    constraints = (
        Constraint("E9.bypass", "min", 0.0, "K", 0.1, True, holder),
        Constraint("E0.hot_out", "max", 110.0, "K", 0.4, True, softness=1e-8),
        Constraint("E9.bypass", "max", 0.3, "K", 0.1, True, holder),
    )[: rng.integers(0, 4)]

    def law(read):
        centre, scale = np.array([((x.low + x.high) / 2, (x.high - x.low) / 2) for x in read]).T

        def polynomial(sizes, offset=0.0):
            projection = rng.normal(size=(len(read), 2)) if rng.random() < 0.3 else None
            factors = len(read) if projection is None else 2
            columns = (1, len(read), factors * (factors + 1) // 2)
            constant, linear, quadratic = (sizes[:, None] * rng.normal(size=(len(sizes), n)) for n in columns)
            quadratic = 0.2 * quadratic if rng.random() < 0.6 else None
            return Polynomial(centre, scale, constant[:, 0] + offset, linear, quadratic, projection)

        root = rng.normal(size=(len(spans), len(spans)))
        curvature = (root @ root.T + np.eye(len(spans))) / np.outer(spans, spans)
        ones = np.ones(len(constraints))
        limits = (
            (polynomial(0.5 * ones, -1), polynomial(ones, 4), polynomial(np.kron(ones, 5 / spans))) if ones.size else ()
        )
        anchor = handles.start if rng.random() < 0.2 else None
        names = tuple(x.name for x in read)
        return Law(names, handles, polynomial(0.3 / spans), curvature, 0.7, constraints, *limits, anchor=anchor)

    main, fallbacks = law(sensors), {sensors[1].name: law([sensors[0], *sensors[2:]])}
    fallbacks |= _other_kinds([x.name for x in sensors[:5]], main, rng)
    return _model(f"random-{seed}", sensors, main, fallbacks)


def _other_kinds(names, main, rng):
    """Fallbacks without constraints: a perceptron, Jäschke temperatures, and constant handles."""
    size, per_span = len(main.cv_names), 1 / main.handles.span[main.handles.independent, None]
    layers = [Layer(rng.normal(size=(rows, columns)), rng.normal(size=rows)) for rows, columns in ((14, 2), (3, 14))]
    layers.append(Layer(0.1 * per_span * rng.normal(size=(size, 3)), np.zeros(size)))
    perceptron = Perceptron(np.full(2, 100.0), np.full(2, 20.0), tuple(layers), str(rng.choice(["relu", "tanh"])))
    branches = Branch(0, (Stage(1, 2, 1.0), Stage(2, 3, 0.5))), Branch(0, (Stage(3, 1, 2.0),))
    temperatures = JaeschkeTemperatures(4, branches, 0.002 * per_span * rng.normal(size=(size, 2)))
    nothing = Polynomial(np.zeros(0), np.zeros(0), np.zeros(size), np.zeros((size, 0)))

    def law(sensors, gradient, anchor=None):
        return Law(tuple(sensors), main.handles, gradient, main.curvature, 0.7, anchor=anchor)

    return {
        names[0]: law(names[1:3], perceptron),
        names[2]: law([*names[:2], *names[3:]], temperatures),
        names[3]: law([], nothing, main.handles.start),
    }


def random_instants(model, count, rng):
    """Columns of readings within the trained range, and of positions that are often at a bound."""
    handles = model.law.handles
    positions = handles.project(handles.start + 0.25 * handles.span * rng.normal(size=(count, len(handles.each))))
    readings = {x.name: rng.uniform(x.low, x.high, count) for x in model.sensors}
    return readings | dict(zip(handles.names, positions.T, strict=True))
