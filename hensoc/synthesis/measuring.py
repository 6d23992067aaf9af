"""The controllability measures of finished networks. A worker finds them, so that the time limit holds."""

from dataclasses import dataclass

from hensoc.synthesis.task import Task


@dataclass(frozen=True)
class Measures:
    degrees_of_freedom: int
    subnetworks: int
    relative_order_sum: int
    opposing_effects: int
    decoupling_index: float


def run(task: Task) -> None:
    # Imported here because the parent needs only the class above, and Pyomo takes seconds to load.
    from hensoc.case.loading import case_from_data
    from hensoc.operability.controllability import MAX_UNITS, controllability

    for index, data in enumerate(task.cases):
        case = case_from_data(data)
        if len(case.exchangers) + len(case.utility_units) <= MAX_UNITS:
            found = controllability(case)
            pairing = found.pairing
            scores = pairing.relative_order_sum, pairing.opposing_effects, pairing.decoupling_index
            task.send(
                {"measures": vars(Measures(found.degrees_of_freedom, len(found.subnetworks), *scores)), "of": index}
            )
