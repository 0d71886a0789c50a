import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from glrsim.cli import main


def command(line):
    return CliRunner().invoke(main, line, catch_exceptions=False)


def test_init_points_editors_to_the_schema():
    assert command("init ar1").exit_code == command("init mm1k").exit_code == 0
    for name in ("ar1.yaml", "mm1k.yaml"):
        assert Path(name).read_text().startswith("# yaml-language-server: $schema=glrsim.schema.json\n")
    assert json.loads(Path("glrsim.schema.json").read_text()) == json.loads(command("schema").stdout)


def test_init_overwrites_no_schema():
    Path("glrsim.schema.json").write_text("mine")
    assert command("init ar1").exit_code == 0
    assert Path("glrsim.schema.json").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--out ar1.yaml", "is a file"),
        ("--out " + "x" * 300, "Choose another --out"),
        ("--set theta=2", "Did you mean 'model.parameters.theta'?"),
        ("--set data=[1", "--set data: a '['"),
        ("--set data..simulate=5", "one dot"),
        ("--set model.parameters.theta=1e300", "not finite"),
    ],
)
def test_mistakes_exit_with_2(arguments, message):
    command("init ar1")
    result = command(f"run ar1.yaml {arguments}")
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("output", "steps"), [("x1", 1), ("1e20+x1", 9)])
def test_a_series_without_spread_is_drawn_quietly(output, steps):
    command("init iid_linear_gaussian --out m.yaml")
    changes = f"--set task=simulate --set model.output={output} --set data.simulate={steps}"
    assert command(f"run m.yaml {changes}").exit_code == 0
    assert Path("results/m/figures/series.png").exists()
