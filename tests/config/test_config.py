"""Configs as people type them, and as they mistype them."""

import copy
import re

import jsonschema
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ruamel.yaml import YAML
from support import ROOT, config_keys, small_config

import hhjax
from hhjax import limits
from hhjax.config.document import dump
from hhjax.config.loading import open_document, validate
from hhjax.config.sections import Config
from hhjax.config.values import Number
from hhjax.studies import plan

CLEAN = """\
# Épidémie à Zürich
model:
  n: 3
  w: 0.001
cases:
  été: {b: 1.5, gamma: 2}
  hiver: {b: 2.5, gamma: 2}
ring: {m: 10000, L: all}
simulation:
  method: tau_leap
  replicas: 10000
  t_max: 30
  seed: 1
"""


@pytest.fixture
def read(tmp_path):
    def read(content, *overrides):
        path = tmp_path / "run.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return plan(path, overrides)[1]

    return read


@pytest.mark.parametrize(
    "typed",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("replicas: 10000", "replicas: 1e4").replace("m: 10000", "m: 10_000"),
        CLEAN.replace("0.001", "'0.001'").replace("seed: 1", 'seed: "1"'),
        CLEAN.replace("été: {", "été: &base {").replace("b: 2.5, gamma: 2", "<<: *base, b: 2.5"),
        CLEAN.replace("all", "All").replace("tau_leap", "Tau-Leap"),
        "---\n" + CLEAN + "  burn_in:\ncluster: {jobs: 3, options: {exclusive: true}}\n",
    ],
    ids=range(12),
)
def test_other_spellings_mean_the_same(read, typed):
    assert read(typed).config_text == read(CLEAN).config_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_stray_byte_does_not_garble_the_names(read, encoding):
    last = CLEAN.count("\n") + 1
    with pytest.raises(hhjax.InputError, match=f"line {last}: .*not UTF-8"):
        read(CLEAN.encode(encoding) + "# café".encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  n: 3", "\tn: 3", r"line 3: .*tab"),
        ("0.001", "0,001", r"line 4: model.w: .*decimal point"),
        ("b: 1.5", "b: 1,5", r"line 6: cases.été.b: has a decimal comma"),
        ("0.001", "[0,1, 1,5]", r"line 4: model.w: looks like decimal commas"),
        ("L: all", "l: all", r"line 8: ring.l: .*Did you mean 'L'"),
        ("m: 1", "M: 1", r"line 8: ring.M: .*Did you mean 'm'"),
        ("L: all", "L:5", r"line 8: .*space after the colon"),
        ("replicas", "replica", r"run.yaml, line 11: simulation.replica: .*'replicas'"),
        ("  seed: 1", "seed: 1", r"line 13: seed: .*under `simulation:`"),
        (
            "  seed: 1",
            "  seed: 1\n  seed: 2",
            r"line 14: simulation.seed: is repeated from line 13",
        ),
        ("  seed: 1", "", r"simulation.seed: is missing"),
        ("0.001", "-1", r"line 4: model.w: must be a number from 0"),
        ("0.001", ".nan", r"line 4: model.w: must be"),
        ("0.001", "inf", r"line 4: model.w: must be"),
        ("0.001", "true", r"line 4: model.w: must be"),
        ("0.001", "[1, 1]", r"none of them twice"),
        ("0.001", "{start: 0, stop: 1, num: 3, scale: log}", r"cannot reach 0"),
        ("0.001", "!!python/name:os.system", r"line 4: .*no YAML tags"),
        ("n: 3", "n: 2.5", r"line 3: model.n: must be a whole number"),
        ("n: 3", "n: 3\n  b: [1, 2]", r"line 7: cases.été.b: model.b has several values"),
        ("n: 3", "n: 101", r"line 3: model.n: tau_leap takes"),
        ("b: 2.5, ", "", r"line 7: cases.hiver: has no b"),
        ("2.5, gamma: 2", "2.5, gamma: 3", r"sample_every: has no default"),
        ("L: all", "L: 5000", r"line 8: ring.L: .*L <= 4999"),
        ("L: all", "L: [1, all]", r"line 8: ring.L: `all` cannot stand in a list"),
        ("t_max: 30", "t_max: 30\n  burn_in: 31", r"line 13: simulation.burn_in: 31 is past t_max"),
        ("t_max: 30", "times: [2, 1]", r"line 12: simulation.times: must rise"),
        ("t_max: 30", "t_max: 30\n  record: [households]", r"line 13: .*numeric L"),
        ("tau_leap", "exact\n  tau: 1", r"line 11: simulation.tau: .*no step"),
        ("tau_leap", "sequential", r"simulation.tau: is missing"),
        ("tau_leap", "sequential\n  tau: 1", r"line 11: .*gamma \* tau = 2 .*0.5 or less"),
        (
            "seed: 1",
            "seed: 1\ncritical: {precision: 0.01}",
            r"line 14: critical.precision: has no effect",
        ),
        ("seed: 1", "seed: 1\nstudy: scf", r"line 8: ring.m: has no effect in `study: scf`"),
        ("seed: 1", "seed: 1\nstudy: range", r"line 8: ring.L: `study: range` runs over L"),
        ("seed: 1", "seed: 1\ninitial: {count: 30001}", r"line 14: initial.count: is more than"),
        ("seed: 1", "seed: 1\ncluster: {memory: 16}", r"line 14: cluster.memory: .*16G"),
        # Limits.
        ("n: 3", "n: 1001", r"from 1 to 1,000"),
        ("m: 10000", "m: 2e9", r"from 2 to 1,000,000,000"),
        ("replicas: 10000", "replicas: 1e999999999", r"from 1 to 10,000,000"),
        ("t_max: 30", "t_max: 1e9", r"more than 1,000,000 samples"),
        (
            "0.001",
            "{start: 0, stop: 1, num: 1e6}",
            r"line 4: model.w: the sweep has 2,000,000 points",
        ),
        ("0.001", "[" * 5000, r"nested more than 16"),
        ("# É", "#" * limits.CONFIG_BYTES, r"may have 400,000 bytes"),
        (
            "# É",
            "a0: &a0 x\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))
            + "#",
            r"more than 10,000 values",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_line(read, old, new, message):
    assert old in CLEAN
    with pytest.raises(hhjax.InputError, match=message):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize("bound", [0.001, 0.3, 1e-30])
def test_a_stated_limit_is_itself_allowed(bound):
    assert Number(bound, 1)(bound) == Number(0, bound)(str(bound)) == bound


def test_overrides(read):
    study = read(CLEAN, "model.w=[0.1,0.2]", "simulation.replicas=5", "initial.count=2")
    assert (study.grid.shape, study.replicas, study.protocol.initial.count) == ((2, 2), 5, 2)
    with pytest.raises(hhjax.InputError, match=r"^--set model.w=-1: model.w: must be"):
        read(CLEAN, "model.w=-1")
    with pytest.raises(hhjax.InputError, match=r"section.key=value"):
        read(CLEAN, "model.w")
    assert "model.b has no effect" in read(CLEAN, "model.b=3").grid.notes[0]


def test_ranges_give_the_numbers_that_people_would_type(read):
    ranges = (
        "model.w={start: 0.1, stop: 0.4, num: 4}",
        "ring.L={start: 1, stop: 4, num: 9, scale: log}",
    )
    grid = read(CLEAN, *ranges).grid
    assert grid.dims == ("case", "w", "L")
    assert grid.axes["w"].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert grid.axes["L"].tolist() == [1, 2, 3, 4]


def test_python_gets_the_same_errors():
    model, ring = hhjax.Model(n=3, w=0.2, b=1), hhjax.Ring(m=21, L=2)
    with pytest.raises(hhjax.InputError, match=r"simulation.burn_in: 9 is past"):
        hhjax.simulate(model, ring, t_max=5, burn_in=9, seed=1)
    with pytest.raises(hhjax.InputError, match=r"memory.*simulation.record"):
        hhjax.simulate(model, ring, t_max=1e5, replicas=10**7, seed=1)
    with pytest.raises(hhjax.InputError, match="10,000 values"):
        hhjax.simulate(model, ring, times=np.arange(1e6), seed=1)


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("ring.exponent", "Links do not weaken with distance here"),
        ("model.size", "Did you mean 'sizes'"),
        ("simulation.time", "Did you mean 'times'"),
        ("model.L", 'under `ring:` if you mean this: "Households reached on either side."'),
    ],
)
def test_a_hint_does_not_send_a_key_to_a_namesake(key, hint):
    with pytest.raises(hhjax.InputError, match=hint):
        plan(small_config(), [f"{key}=2"])


@pytest.mark.parametrize(
    "entries",
    [
        [{"at": 0, "every": 0.002, "treat": {"start": 0, "stop": 1, "num": 1000}}],
        [{"at": 0, "every": {"start": 0.002, "stop": 0.003, "num": 1000}, "treat": 0.5}],
        [{"at": i / 10, "scale": {"b": 1}} for i in range(150)]
        + [{"at": 0, "treat": {"start": 0, "stop": 1, "num": 20_000}}],
    ],
)
def test_too_many_changes_are_refused_before_any_plan_is_built(monkeypatch, entries):
    monkeypatch.delattr("hhjax.config.plans.programme")
    with pytest.raises(hhjax.InputError, match="over 2,000,000 changes"):
        plan(
            small_config()
            | {"interventions": entries, "study": "scf", "ring": None, "simulation": {"t_max": 20}}
        )


SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-2, 40),
    st.integers(),
    st.floats(),
    st.text(max_size=5),
    st.just("all"),
)
NAMES = st.sampled_from(["start", "stop", "num", "scale", "n", "b", "L", "tau", "adult", "2"])
VALUES = st.recursive(
    SCALARS, lambda v: st.lists(v, max_size=3) | st.dictionaries(NAMES, v, max_size=4), max_leaves=6
)
KEYS = [("cases", "a"), *(key.split(".") for key in config_keys() if "." in key)]
KEYS = [key for key in KEYS if key[0] != "fit"]
SHIPPED = [YAML(typ="safe").load(path) for path in sorted((ROOT / "configs").glob("*.yaml"))]


def check_reading(source):
    """Random input has no one right outcome, but each outcome has its rule.

    What is accepted reads back the same from an archive. A refusal starts with its key or place.
    """
    try:
        text = plan(source)[1].config_text
    except hhjax.InputError as error:
        place = "the config text" if isinstance(source, str) else "|".join(Config.model_fields)
        assert re.match(f"({place})[.:,]", str(error))
    else:
        assert dump(validate(open_document(text)).given()) == text


@settings(max_examples=400)
@given(
    st.sampled_from([config for config in SHIPPED if "fit" not in config]),
    st.sampled_from(KEYS),
    VALUES,
)
def test_any_value_is_accepted_or_refused_in_our_own_words(config, key, value):
    config = copy.deepcopy(config)
    config.setdefault(key[0], {})[key[1]] = value
    check_reading(config)


@settings(max_examples=400)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 4),
    st.text("\n\t :,-[]{}&*!|>'\"%#?<\\\0é1.", max_size=5),
)
def test_any_text_is_accepted_or_refused_in_our_own_words(at, cut, inserted):
    check_reading(CLEAN[:at] + inserted + CLEAN[at + cut :])


def test_the_schema_takes_the_shipped_configs_and_refuses_a_typo():
    validator = jsonschema.Draft202012Validator(Config.model_json_schema())
    validator.check_schema(validator.schema)
    for config in SHIPPED:
        validator.validate(config)
    assert not validator.is_valid({"ring": {"l": 3}})
    assert not validator.is_valid({"model": {"w": -1}})


@pytest.mark.parametrize(
    ("written", "minutes"),
    [
        ("90", 90),
        ("4h", 240),
        ("2d", 2880),
        ("10:30", 11),
        ("04:00:00", 240),
        ("1-12", 2160),
        ("1-00:30", 1470),
    ],
)
def test_time_limits_are_read_as_slurm_reads_them(written, minutes):
    assert Config(cluster={"time": written}).cluster.time == minutes
