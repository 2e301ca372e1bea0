import matplotlib
import pytest

from laxjax.__main__ import main
from laxjax.problems import CATALOGUE

matplotlib.use("Agg")


def test_it_solves_reports_and_draws(capsys, tmp_path):
    figure = tmp_path / "hold.png"
    assert main(["hold", "--scheme", "rk4", "--method", "sum-up", "--plot", str(figure)]) == 0
    report = {line.split()[0]: line.split()[1] for line in capsys.readouterr().out.splitlines()}
    assert float(report["value"]) == pytest.approx(0.0468693, abs=1e-7)
    assert float(report["cost"]) == pytest.approx(0.047456, abs=1e-6)
    assert (report["violation"], report["switches"]) == ("0", "37") and "time" in report
    assert figure.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["search", "exact", "sum-up"])
def test_the_limits_reach_the_method(name, monkeypatch):
    def stop(problem, solution, method):
        raise StopIteration(method)

    monkeypatch.setattr("laxjax.__main__.synthesize", stop)
    with pytest.raises(StopIteration) as caught:
        main(f"hold --scheme rk4 --method {name} --min-dwell 0.25 --max-switches 3".split())
    limits = caught.value.value.limits
    assert (limits.min_dwell, limits.max_switches) == (0.25, 3)


def test_help_lists_the_problems(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    text = capsys.readouterr().out
    assert all(name in text for name in CATALOGUE)


@pytest.mark.parametrize(
    "arguments, text",
    [
        ("gears", "invalid choice"),
        ("gear --steps 0", "`steps`"),
        ("gear --method split --min-dwell 1", "cannot limit"),
    ],
)
def test_bad_arguments_end_with_a_message(capsys, arguments, text):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert text in capsys.readouterr().err
