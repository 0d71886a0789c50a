"""A run directory is continued, and never mixed into or wiped."""

import json
import shutil
from pathlib import Path

import pytest
from runner.toys import FIT, assert_same, toy

import glrsim
from glrsim.store.directory import RunDirectory

FORMAT_1 = Path(__file__).parents[1] / "released" / "format-1"


def run(config, out="out", **options):
    return glrsim.run(config, out, jobs=1, **options)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_only_missing_units_are_computed(gate):
    config = toy(gate=str(gate.folder), parts=2)
    run(config | {"replications": 2})
    assert gate.started() == [1, 1, 2, 2]
    run(config | {"replications": 2, "execution": {"partition": "other"}})
    assert gate.started() == []
    raised = run(config | {"replications": 3})
    assert gate.started() == [3, 3]
    assert_same(raised, run(config | {"replications": 3}, None))


def test_lowering_replications_keeps_the_others_for_later(gate):
    config = toy(gate=str(gate.folder))
    run(config)
    gate.started()
    assert len(run(config | {"replications": 3}).replications) == 3
    assert (glrsim.status("out").done, glrsim.status("out").pending) == (3, 0)
    assert len(run(config).replications) == 8
    assert gate.started() == []


@pytest.mark.parametrize("seedless", [{k: v for k, v in toy().items() if k != "seed"}, toy(seed=None)])
def test_a_drawn_seed_is_taken_up_again(seedless):
    first = run(seedless)
    assert_same(first, run(seedless))
    assert_same(first, run(toy(seed=first.info["seed"]), None))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"shift": 3}, "shift was absent and is now 3"),
        ({"model": {"inputs": {"b": 1, "a": 1}}}, "model.inputs were in another order"),
    ],
)
def test_another_config_is_refused_with_the_difference(change, said):
    config = toy(model={"inputs": {"a": 1, "b": 1}})
    run(config)
    before = contents("out")
    with pytest.raises(glrsim.InputError, match=said):
        run(config | change)
    assert contents("out") == before


def test_other_data_is_refused():
    config = {key: FIT[key] for key in ("model", "fit", "estimator", "sa")} | {"data": {"file": "z.csv"}}
    Path("z.csv").write_text("z\n0.1\n-1.2\n0.7\n2.1\n")
    run(config)
    Path("z.csv").write_text("z\n0.1\n-1.2\n0.7\n2.2\n")
    with pytest.raises(glrsim.InputError, match=r"data in z\.csv changed"):
        run(config)


def test_force_replaces_our_files_and_no_others():
    run(toy(tables=["extra"]))
    mine = ["notes.txt", "trajectories.csv", "figures/mine.png", "units/mine.units", "units/slurm/job.sh"]
    for name in mine:
        Path("out", name).parent.mkdir(exist_ok=True)
        Path("out", name).write_text("mine")
    assert_same(run(toy(shift=5), force=True), run(toy(shift=5), None))
    assert not Path("out/extra.csv").exists()
    assert [Path("out", name).read_text() for name in mine] == ["mine"] * len(mine)


def test_unrelated_files_need_force_and_survive_it():
    Path("out").mkdir()
    Path("out/thesis.draft").write_text("mine")
    with pytest.raises(glrsim.InputError, match=r"thesis\.draft"):
        run(toy())
    assert len(contents("out")) == 1
    assert run(toy(), force=True).complete
    assert Path("out/thesis.draft").read_text() == "mine"


@pytest.mark.parametrize("name", ["summary.csv", "report.html", "run.json", "units/a", ".glrsim.lock"])
@pytest.mark.parametrize("text", ["mine", '{"format_version": 1, "tables": ["summary"]}'])
def test_force_spares_a_users_file_with_one_of_our_names(name, text):
    Path("out", name).parent.mkdir(parents=True)
    Path("out", name).write_text(text)
    with pytest.raises(glrsim.InputError, match=name.partition("/")[0]):
        run(toy(), force=True)
    assert contents("out") == {Path("out", name): text.encode()}


def test_a_name_that_shows_late_is_spared_too_and_costs_no_work(gate):
    config = toy(gate=str(gate.folder), tables=["data"])
    Path("out").mkdir()
    Path("out/data.csv").write_text("mine")
    for _ in range(2):
        with pytest.raises(glrsim.InputError, match=r"data\.csv"):
            run(config, force=True)
    assert Path("out/data.csv").read_text() == "mine"
    Path("out/data.csv").rename("data.csv")
    gate.started()
    assert run(config).complete
    assert gate.started() == []


def test_a_users_figure_is_spared():
    run(toy())
    directory = RunDirectory(Path("out"))
    Path("out/figures").mkdir()
    Path("out/figures/boxplots.png").write_text("mine")
    with pytest.raises(glrsim.InputError, match=r"boxplots\.png"):
        directory.write_manifest({**directory.manifest(), "figures": ["boxplots"]})


def test_an_edited_manifest_deletes_nothing_outside():
    run(toy())
    Path("precious.csv").write_text("mine")
    info = json.loads(Path("out/run.json").read_text())
    info["files"] += ["../precious.csv", str(Path("precious.csv").absolute())]
    Path("out/run.json").write_text(json.dumps(info))
    run(toy(), force=True)
    assert Path("precious.csv").exists()


def test_a_job_of_a_replaced_run_cannot_add_to_the_new_one():
    run(toy())
    straggler = RunDirectory(Path("out")).units()
    old = list(straggler.load().values())
    run(toy(shift=5, replications=1), force=True)
    straggler.save(old)
    assert_same(run(toy(shift=5)), run(toy(shift=5), None))


@pytest.mark.parametrize("out", ["taken", "taken/below"])
def test_a_file_is_not_a_directory(out):
    Path("taken").write_text("mine")
    with pytest.raises(glrsim.InputError, match="is a file"):
        run(toy(), out)


def test_other_library_versions_are_pointed_out():
    run(toy())
    info = json.loads(Path("out/run.json").read_text())
    info["versions"]["numpy"] = "1.0"
    Path("out/run.json").write_text(json.dumps(info))
    with pytest.warns(glrsim.GlrsimWarning, match="numpy 1.0"):
        run(toy(replications=9))


def test_a_later_format_is_refused():
    Path("out").mkdir()
    Path("out/run.json").write_text('{"format_version": 2}')
    with pytest.raises(glrsim.InputError, match="Upgrade"):
        run(toy(), force=True)


def test_format_1_opens_whole_and_resumes():
    """Never regenerate this directory: it stands for those that users have."""
    shutil.copytree(FORMAT_1, "old")
    stored = glrsim.load("old/run")
    assert stored.complete
    sizes = {name: len(table) for name, table in stored.tables.items()}
    assert sizes == {"summary": 6, "data": 8, "replications": 4}
    assert glrsim.status("old/run").done == 4

    resumed = run("old/study.yaml", "old/run", overrides={"replications": 3})
    assert resumed.complete and len(resumed.replications) == 6
    kept = resumed.replications.query("replication < 3")
    for column in ("estimate", "seconds"):  # equal timings show that nothing was computed again
        assert kept[column].tolist() == stored.replications[column].tolist()
