"""samples.parquet: the points that a law was fitted to, for anyone's own analysis."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from hensoc.files import replacing
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.samples import Samples

SAMPLES_FORMAT = 1


def write_samples(path: Path, problem: ControlProblem, samples: Samples) -> None:
    """A column for each disturbance, free handle and sensor's variable, the objective, and its gradient."""
    description, handles = problem.description, problem.handles
    columns = dict(samples.disturbances) | dict(zip(handles.names, samples.positions.T, strict=True))
    columns |= {sensor.variable: samples.readings[:, index] for index, sensor in enumerate(problem.sensors)}
    columns[description.objective] = problem.sign * samples.cost
    fields = [pa.field(name, pa.float64(), metadata={"unit": description.variables[name].unit}) for name in columns]
    for coordinate, index in enumerate(handles.independent):
        name = f"d({description.objective})/d({handles.names[index]})"
        columns[name] = problem.sign * samples.gradients[:, 0, coordinate]
        fields.append(pa.field(name, pa.float64()))
    about = {"hensoc.format": str(SAMPLES_FORMAT), "hensoc.case_hash": description.case_hash}
    with replacing(path) as temporary:
        pq.write_table(pa.table(list(columns.values()), pa.schema(fields, metadata=about)), temporary)
