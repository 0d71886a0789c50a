"""Commands that show what is built in."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import click

from glrsim.errors import InputError

_SCHEMA_FILE = "glrsim.schema.json"


def _section(title: str, entries: Mapping[str, str]) -> None:
    click.secho(title, bold=True)
    width = max(map(len, entries), default=0)
    for name, description in entries.items():
        click.echo(f"  {name:{width}}  {description}".rstrip())
    click.echo()


@click.command("list")
def list_all() -> None:
    """List the built-in models, estimators, distributions, functions and studies."""
    from glrsim.config.forms import FORMS, NOUNS
    from glrsim.config.models import builtin_model, builtin_names
    from glrsim.model.expressions import FUNCTIONS
    from glrsim.model.laws.families import FAMILIES, signature
    from glrsim.studies.catalogue import STUDIES

    _section("Models", {name: builtin_model(name).get("description", "") for name in builtin_names()})
    for (task, kind), form in FORMS.items():
        if summaries := {name: (s.__doc__ or "").partition("\n")[0] for name, s in form.estimators.items()}:
            served = "independent model" if task == "distribution" else NOUNS[kind]
            _section(f"Estimators for task: {task} ({served})", summaries)
    _section("Distributions", dict.fromkeys(map(signature, FAMILIES), ""))
    _section("Functions", {" ".join(FUNCTIONS): ""})
    _section("Studies", {study.name: study.title for study in STUDIES})


@click.command()
@click.argument("model")
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="[default: MODEL.yaml]")
def init(model: str, out: Path | None) -> None:
    """Write a commented starter config for a built-in model, and a schema for editors beside it."""
    from glrsim.config.models import builtin_file

    text = builtin_file(model).read_text(encoding="utf-8")
    path = out or Path(f"{model}.yaml")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"# yaml-language-server: $schema={_SCHEMA_FILE}\n{text}")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Name another file with --out.") from None
    with suppress(OSError):  # the config works without it, and a file that is there stays
        if not (beside := path.with_name(_SCHEMA_FILE)).exists():
            content = _schema_text()
            with beside.open("x", encoding="utf-8") as file:
                file.write(content)
    click.echo(f"Wrote {path}. Next: glrsim run {path}")


@click.command()
def schema() -> None:
    """Print the JSON Schema of configs, with which editors complete and check keys."""
    click.echo(_schema_text(), nl=False)


def _schema_text() -> str:
    from glrsim.config.json_schema import config_schema

    return json.dumps(config_schema(), indent=1) + "\n"
