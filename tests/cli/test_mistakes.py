"""Whatever a config holds, the answer is a description or an InputError."""

import math
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import glrsim
from glrsim.config.document import load_config
from glrsim.config.forms import FORMS, form_of
from glrsim.config.models import builtin_file, builtin_names
from glrsim.config.overrides import overridden
from glrsim.errors import InputError

WRONG = [
    *(None, True, 0, -1, 0.5, 1e300, 10**30, math.inf, math.nan, "", "word", "a\0b"),
    *([], [None], [1, "a"], [[1]], [{}], {}, {"a": None}, {"a": [1]}, {"name": []}),
]
NEVER_RIGHT = [math.nan, [None], {"name": []}]


def dotted_keys(node, prefix=""):
    entries = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, value in entries:
        yield f"{prefix}{key}"
        yield from dotted_keys(value, f"{prefix}{key}.")


def schema_keys(schema, prefix=""):
    for name, field in schema.model_fields.items():
        yield prefix + (field.alias or name)
        for part in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if hasattr(part, "model_fields"):
                yield from schema_keys(part, f"{prefix}{name}.")


@cache
def places(name):
    """Each key that the built-in has or could have, with the config in which it has a meaning."""
    config = load_config(builtin_file(name)).data
    served_by = FORMS.get((config["task"], "hidden" * ("state" in config["model"]))) or form_of(
        config["task"], config["model"]
    )
    keys = [*dotted_keys(config), *schema_keys(served_by.settings), "sweep", "sweep.level", "execution.time"]
    found = [(config, key) for key in dict.fromkeys(keys)]
    for key, tag, schemas in (
        ("estimator", "name", served_by.estimators),
        ("sa", "method", served_by.searches),
    ):
        for choice, schema in schemas.items():
            entry = {tag: choice} | ({"gain": 1} if "gain" in schema.model_fields else {})
            found += [(overridden(config, {key: entry}), each) for each in schema_keys(schema, f"{key}.")]
    return found


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", builtin_names())
@settings(max_examples=12)
@given(data=st.data())
def test_a_wrong_value_at_any_key_is_an_input_error(name, data):
    config, key = data.draw(st.sampled_from(places(name)))
    value = data.draw(st.sampled_from(WRONG))
    try:
        assert "Work:" in glrsim.explain(config, overrides={key: value})
    except InputError as error:
        assert error.key or error.place
    else:
        assert value not in NEVER_RIGHT
