def test_compare_lists_the_methods_with_their_intervals(cli):
    result = cli("design", "two-branch", "--compare", "--samples", 600, "--no-fallbacks", "--json").json
    assert len(result["methods"]) >= 10
    assert result["fallbacks"] == {}
    for method in result["methods"].values():
        assert method["mean_interval"][0] < method["mean_loss"] < method["mean_interval"][1] < method["max_loss"]
        assert method["calls"] > 0
    assert result["methods"]["jaeschke"]["sensors"] == 5


def test_a_reactor_goes_through_the_whole_campaign(cli, tmp_path):
    run = cli("design", "stirred-reactor", "--compare", "--max-sensors", 5, "--samples", 600, "--out", tmp_path)
    assert run.status == 0, run.err
    assert "it needs the network's layout" in run.out
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("number of sensors", "If a sensor fails", "Every method on the same runs"))
    from hensoc.soc.law.model import load_model

    assert load_model(tmp_path).validation.relative_loss < 0.002


def test_a_budget_tells_measured_from_estimated(cli, tmp_path):
    run = cli("design", "two-branch", "--budget", 200, "--samples", 600, "--method", "jaeschke", "--out", tmp_path)
    assert run.status == 0, run.err
    kinds = [line.split()[-1] for line in run.out.splitlines() if line.startswith("jaeschke  ")]
    assert kinds == ["measured", "estimated"]
    assert "TJ(S.A)" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_mistyped_plan_is_refused(cli):
    run = cli("design", "two-branch", "--sampling", "sobel")
    assert run.status == 2
    assert "Did you mean 'sobol'" in run.err
