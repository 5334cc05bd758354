"""The keys for people who differ, seasons, link rates and richer plans, before any work."""

import numpy as np
import pytest

import hhjax
from hhjax import limits
from hhjax.studies import plan

CLEAN = """\
model:
  people: people.csv
  w: 0.2
  b: 1
ring: {m: 25, L: 2}
simulation: {t_max: 30, seed: 1}
interventions:
  - {at: 2, every: 4, treat: 0.8}
  - {at: 3, until: 9, detect: 0.1}
"""
STEADY = CLEAN.partition("interventions")[0]
PEOPLE = "  people: people.csv"
RING = "ring: {m: 25, L: 2}"
NETWORK = "network: {edges: links.csv}"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "people.csv").write_text(
        "household,type,susceptibility,exposure\n"
        "x,adult,1,2\ny,adult,1,1\nx,child,3,2\nz,child,2,0.5\nx,adult,1,2\n"
    )
    (tmp_path / "links.csv").write_text("source,target,weight\nz,y,3\ny,x,1.5\n")

    def read(text, *overrides):
        (tmp_path / "run.yaml").write_text(text)
        return plan(tmp_path / "run.yaml", overrides)[1]

    return read


def model(line):
    return "  b: 1\n", f"  b: 1\n  {line}\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (*model("n: 3"), r"line 2: model.people: cannot go with n"),
        (*model("sizes: {1: 1}"), r"line 2: model.people: cannot go with sizes"),
        (*model("members: {a: 1}"), r"line 2: model.people: cannot go with members"),
        ("people.csv", "lost.csv", r"line 2: model.people: .*lost.csv: cannot read"),
        (PEOPLE, "  spread: 1\n  members: {a: 2}", r"line 2: model.spread: cannot go with members"),
        (*model("spread: -1"), r"line 5: model.spread: must be a number from 0 up to 5"),
        (*model("season: {}"), r"line 5: model.season: names no rate"),
        (*model("season: {period: 1}"), r"line 5: model.season: names no rate"),
        (*model("season: {period: 1, b: []}"), r"line 5: model.season.b: must list a factor"),
        (*model("season: {b: [1, 2]}"), r"line 5: model.season.period: is missing"),
        (*model("season: {period: 0, b: [1]}"), r"line 5: model.season.period: .*above 0"),
        (*model("season: {period: 1, b: [1, -1]}"), r"line 5: model.season.b: .*from 0"),
        (*model("season: {period: 1, b: [.inf]}"), r"line 5: model.season.b: .*from 0"),
        (*model("season: {period: 1, gama: [1]}"), r"line 5: .*Did you mean 'gamma'"),
        (*model("season: {period: 1, gamma: [0]}"), r"line 5: .*lets nobody ever recover"),
        (*model("season: {period: 1, importation: [2]}"), r"line 5: .*without model.importation"),
        (*model(f"season: {{period: 1, b: {[1] * 101}, w: {[1] * 50}}}"), r"line 5: .*5,050 parts"),
        (*model("imported: 0.1"), r"line 5: model.imported: .*without model.from"),
        (*model("imported: 2"), r"line 5: model.imported: must be a number from 0 up to 1"),
        (*model("draws: 10"), r"line 5: model.draws: .*without model.from"),
        (*model("draws: 10001"), r"line 5: model.draws: must be a whole number from 1 to 10,000"),
        ("  b: 1", "  link_rate: 1", r"line 4: model.link_rate: needs a `network`"),
        (RING, f"  link_rate: 1\n{NETWORK}", r"line 5: model.link_rate: cannot go with b"),
        (RING, f"{NETWORK}\ncases: {{a: {{link_rate: 1}}}}", r"line 6: cases.a.link_rate: cannot"),
        ("m: 25, L: 2", "m: 1e9, L: all", r"line 5: ring.m: makes over 200,000,000 people"),
        ("0.8", "0.8, efficacy: 90", r"line 8: interventions.0.efficacy: .*from 0 up to 1"),
        ("0.8", "0.8, never: -0.1", r"line 8: interventions.0.never: .*from 0 up to 1"),
        ("0.8", "0.8, screen: {sensitivity: 2}", r"line 8: .*screen.sensitivity: .*up to 1"),
        ("0.8", "0.8, screen: {specifity: 1}", r"line 8: .*Did you mean 'specificity'"),
        ("0.8", "0.8, screen: {then: all}", r"line 8: .*screen.then: .*person, household"),
        ("0.8", "0.8, who: chidl", r"line 8: interventions.0.who: .*no type 'chidl'.*'child'"),
        ("0.8", "0.8, who: []", r"line 8: interventions.0.who: must be a type or a list"),
        (
            "every: 4, treat: 0.8",
            "screen: {}",
            r"line 8: interventions.0.screen: .*without `treat`",
        ),
        ("every: 4, treat: 0.8", "efficacy: 1", r"line 8: interventions.0.efficacy: has no effect"),
        ("detect: 0.1", "detect: -1", r"line 9: interventions.1.detect: must be a number from 0"),
        *(
            ("0.1", f"0.1, {key}: {value}", rf"line 9: interventions.1.{key}: cannot go with `det")
            for key, value in {"treat": 1, "every": 1, "never": 0, "who": "a", "screen": {}}.items()
        ),
        ("at: 3", "at: [3, 4]", r"line 9: interventions.1.at: must be one time beside `detect`"),
        ("until: 9", "until: 3", r"line 9: interventions.1.until: 3 is not after"),
        (
            "detect: 0.1}",
            "detect: 1, by: household}\n  - {at: 8, detect: 1, by: household, efficacy: 0.5}",
            r"line 10: interventions.2.efficacy: differs from that of interventions.1",
        ),
        ("detect: 0.1", "scale: {b: [1, 2], w: [1, 2]}", r"line 9: .*only one factor may sweep"),
        (
            "0.8}\n  - {",
            "0.8, efficacy: [0, 1]}\n  - {efficacy: [0, 1], ",
            r"line 9: .*only one intervention of a plan may sweep efficacy",
        ),
        ("seed: 1", "seed: 1, baseline: none", r"line 6: simulation.baseline: .*Add `cases`"),
        (
            "seed: 1}",
            "seed: 1, baseline: nome}\ncases: {none: {}}",
            r"line 6: simulation.baseline: 'nome' is no case. Did you mean 'none'",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_line(read, old, new, message):
    assert old in CLEAN
    with pytest.raises(hhjax.InputError, match=message):
        read(CLEAN.replace(old, new, 1))


def test_who_needs_types(read):
    with pytest.raises(hhjax.InputError, match=r"line 8: interventions.0.who: needs types"):
        read(CLEAN.replace(PEOPLE, "  n: 3").replace("0.8", "0.8, who: child"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["simulation.quasi_stationary=true"], "no meaning with a season"),
        (["study=finite_size", "ring.m=[9, 25]"], "model.season: leaves no steady state"),
        (["study=lifetime", "simulation={seed: 1}"], "model.season: leaves no steady state"),
    ],
)
def test_what_needs_a_steady_state_refuses_a_season(read, overrides, message):
    with pytest.raises(hhjax.InputError, match=message):
        read(STEADY.replace(*model("season: {period: 1, b: [1, 2]}")), *overrides)


def test_each_of_a_plans_numbers_sweeps(read):
    study = read(
        CLEAN.replace(PEOPLE, "  n: 2") + "  - {at: 1, scale: {b: [0.5, 2], w: 3}}\n",
        "interventions.0.efficacy=[0.5, 0.7]",
        "interventions.0.never=[0, 0.1, 0.2]",
        "interventions.1.detect={start: 1, stop: 4, num: 4}",
    )
    assert study.grid.dims == ("efficacy", "never", "detect", "scale")
    changes = study.grid_points[np.ravel_multi_index((1, 2, 2, 0), study.grid.shape)].programme
    at = {change.time: change for change in changes}
    assert (at[6].efficacy, at[6].never, at[6].detection.alone) == (0.7, 0.2, 3)
    assert at[1].factors == (3, 0.5, 1, 1)
    assert all(point.tracks_people for point in study.grid_points)


def test_a_baseline_runs_once_along_a_sweep_of_a_plan(read):
    cases = "cases: {none: {interventions: []}, plan: {}}\n"
    study = read(CLEAN + cases, "interventions.0.treat=[0.1, 0.2, 0.3]")
    assert study.points == 6
    assert {unit.name.split("-")[0] for unit in study.units} == {"p0", "p3", "p4", "p5"}


def test_a_case_may_give_a_spread(read):
    study = read(STEADY.replace(PEOPLE, "  n: 2") + "cases: {even: {}, uneven: {spread: 0.5}}\n")
    assert [(p.spread, p.tracks_people) for p in study.grid_points] == [(0, True), (0.5, True)]


def test_a_network_takes_its_people_by_name(read):
    (point,) = read(STEADY.replace(RING, NETWORK)).grid_points
    assert point.layout.sizes.tolist() == [3, 1, 1]
    assert point.people.exposure.tolist() == [2, 1, 0.5]
    assert point.people.susceptibility.tolist() == [1, 3, 1, 1, 2]


@pytest.mark.parametrize(
    ("links", "homes", "message"),
    [
        ("x,y", "", r"line 2: model.people: row 5: household 'z' is not in the network"),
        ("x,y\ny,z\nz,q", "", r"line 2: model.people: has nobody in .* household 'q'"),
        ("x,y", "z,1\ny,2\nx,3", r"line 2: model.people: row 3: household 'y' has 1 people"),
    ],
)
def test_a_network_and_its_people_must_agree(read, tmp_path, links, homes, message):
    (tmp_path / "links.csv").write_text(f"source,target\n{links}\n")
    (tmp_path / "homes.csv").write_text(f"household,size\n{homes}\n")
    with pytest.raises(hhjax.InputError, match=message):
        read(STEADY.replace(RING, NETWORK), *["network.households=homes.csv"] * bool(homes))


def test_a_link_rate_is_b_over_the_mean_link_and_the_mean_size(read):
    on_network = STEADY.replace(RING, NETWORK)  # z = 3 and n = 5 / 3
    study = read(on_network.replace("b: 1", "link_rate: [0.1, 0.3]"))
    assert [point.b for point in study.grid_points] == pytest.approx([0.5, 1.5])
    dims, b = study.grid.coordinates()["b"]
    assert (dims, b.tolist()) == (("link_rate",), pytest.approx([0.5, 1.5]))
    dims, rates = read(on_network, "model.people=", "model.n=[1, 2]").grid.coordinates()[
        "link_rate"
    ]
    assert (dims, rates.tolist()) == (("n",), pytest.approx([1 / 3, 1 / 6]))


def test_a_link_rate_keeps_the_scale_of_tiny_weights(read, tmp_path):
    (tmp_path / "links.csv").write_text("source,target,weight\nz,y,3e-20\ny,x,1.5e-20\n")
    study = read(STEADY.replace(RING, NETWORK).replace("b: 1", "link_rate: 1e12"))
    assert study.grid_points[0].b == pytest.approx(5e-8)


def test_the_table_of_people_is_part_of_a_runs_identity(read, tmp_path):
    before = read(STEADY).digest
    assert read(STEADY).digest == before
    table = tmp_path / "people.csv"
    table.write_text(table.read_text().replace("child,3", "child,4"))
    assert read(STEADY).digest != before


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"season": {"period": 1}}, "names no rate"),
        ({"season": {"period": 1, "b": [np.nan]}}, "a factor must be a number from 0"),
        ({"season": {"period": "year", "b": [1]}}, "period: must be a number above 0"),
        ({"season": [1, 2]}, "must map `period` and rates"),
        ({"spread": limits.SPREAD + 1}, "at most 5"),
        ({"link_rate": 1}, "cannot go with b"),
    ],
)
def test_a_model_checks_its_new_keywords(keys, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.Model(2, 0.1, 1, **keys)


def test_the_scf_refuses_a_link_rate():
    with pytest.raises(hhjax.InputError, match=r"link_rate: .*Give b"):
        hhjax.scf.threshold(hhjax.Model(2, 0.1, link_rate=1))
