"""Runs the examples in the README and the manual, and follows their links."""

import re
from pathlib import Path

import pytest

import glrsim
from glrsim.config.document import load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The files that examples leave to the reader.
FILES = {
    "names.csv": "loss,rate\n1,0.02\n0.5,0.05\n2,0.01\n0.8,0.03\n",
    "visits.csv": "branch,hour,customers\n"
    + "".join(
        f"{'ab'[k // 20]},{k % 20},{n}\n" for k, n in enumerate("0011022130010012210001232110010021000110")
    ),
}
SHORTER = {"hidden-markov": {"data.simulate": 60, "estimator.particles": 512}, "config": {"replications": 2}}


def blocks(language, holding):
    found = (
        (page, number, text)
        for page in PAGES
        for number, text in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S), 1
        )
    )
    return [
        pytest.param(page, text, id=f"{page.stem}-{number}")
        for page, number, text in found
        if holding in text
    ]


@pytest.mark.parametrize(("page", "text"), blocks("yaml", "task: "))
def test_a_config_runs(page, text):
    for name, content in {**FILES, "example.yaml": text}.items():
        Path(name).write_text(content, "utf-8")
    seed = {"seed": load_config(Path("example.yaml")).data.get("seed", 1)}
    result = glrsim.run("example.yaml", overrides={**seed, **SHORTER.get(page.stem, {})}, jobs=1)
    assert result.complete
    assert result.summary["estimate"].notna().all()


@pytest.mark.parametrize(("page", "text"), blocks("python", "import glrsim"))
def test_a_program_runs(page, text):
    namespace = {}
    exec(compile(text, page.name, "exec"), namespace)
    assert namespace["glrsim"] is glrsim


def test_the_readmes_fit_recovers_the_queue():
    (config,) = re.findall(r"glrsim run (configs/\S+)", PAGES[0].read_text("utf-8"))
    row = glrsim.run(ROOT / config).summary.iloc[0]
    assert abs(row["estimate"] - 0.2) < 3 * row["std_error"] < 0.3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
