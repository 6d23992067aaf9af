"""The files that a design leaves."""

from pathlib import Path

from hensoc.case.schema import Case
from hensoc.files import write_atomic
from hensoc.reports.design import design_report
from hensoc.soc.design.campaign import Design
from hensoc.soc.design.sample_file import write_samples


def write_design(folder: Path, case: Case, design: Design) -> list[Path]:
    """Write model.json, report.html and samples.parquet, and return their paths."""
    model, report, samples = (folder / name for name in ("model.json", "report.html", "samples.parquet"))
    design.model.save(model)
    write_samples(samples, design.problem, design.samples)
    write_atomic(report, design_report(case, design))
    return [model, report, samples]
