"""The keys for layouts, importation, interventions and a fitted model, before any work."""

import shutil

import pytest
import xarray as xr
from support import ROOT

import hhjax
from hhjax import limits
from hhjax.studies import plan

CLEAN = """\
model: {n: 3, w: 0.2, b: 1}
ring: {m: 25, L: 2}
simulation: {t_max: 30, seed: 1}
interventions:
  - {at: 2, until: 6, scale: {b: 0.5}}
  - at: 10
    every: 4
    treat: 0.8
  - {at: [1, 3], treat: 0.1, by: household}
"""
STEADY = CLEAN.partition("interventions")[0]
RING, MODEL = "ring: {m: 25, L: 2}", "model: {n: 3, w: 0.2, b: 1}"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "links.csv").write_text("source,target\n007,7\n7,x\n")
    (tmp_path / "homes.csv").write_text("household,size\nx,1\n7,2\n007,4\nalone,2\n")
    shutil.copy(ROOT / "tests" / "archives" / "format1" / "fit.nc", tmp_path)

    def read(text, *overrides):
        (tmp_path / "run.yaml").write_text(text)
        return plan(tmp_path / "run.yaml", overrides)[1]

    return read


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("until: 6", "until: 1", r"line 5: interventions.0.until: 1 is not after at = 2"),
        ("until: 6", "until: 2", r"line 5: interventions.0.until: 2 is not after"),
        ("b: 0.5", "b: -1", r"line 5: interventions.0.scale.b: must be a number from 0"),
        ("b: 0.5", "gama: 2", r"line 5: interventions.0.scale.gama: .*Did you mean 'gamma'"),
        ("b: 0.5", "n: 2", r"line 5: interventions.0.scale.n: is not a key\. "),
        ("b: 0.5", "", r"line 5: interventions.0.scale: names no rate"),
        ("b: 0.5", "importation: 2", r"line 5: .*without model.importation"),
        ("b: 0.5}}", "b: 1e6}}\n  - {at: 3, scale: {b: 2}}", r"line 4: .*multiply to more"),
        ("until: 6", "every: 1", r"line 5: interventions.0.every: has no effect without `treat`"),
        ("until: 6", "by: person", r"line 5: interventions.0.by: has no effect"),
        (", scale: {b: 0.5}", "", r"line 5: interventions.0: does nothing"),
        ("at: 2, ", "", r"line 5: interventions.0.at: is missing"),
        ("at: 2", "at: [1, 2]", r"line 5: interventions.0.at: must be one time beside `scale`"),
        ("at: 10", "at: 31", r"line 6: interventions.1.at: 31 is after t_max = 30"),
        ("every: 4", "every: 0", r"line 7: interventions.1.every: must be a number above 0"),
        ("every: 4", "every: 1e-20", r"line 7: interventions.1.every: .*20,000 treatments"),
        ("every: 4", "until: 20", r"line 7: interventions.1.until: has no effect"),
        ("0.8", "80", r"line 8: interventions.1.treat: must be a number from 0 up to 1"),
        ("[1, 3]", "[1, 31]", r"line 9: interventions.2.at: 31 is after t_max"),
        ("by: household", "by: homes", r"line 9: interventions.2.by: .*person, household"),
        (
            "0.8\n  - {at: [1, 3], treat: 0.1",
            "[0, 1]\n  - {at: 1, treat: [0, 1]",
            r"line 9: .*only one intervention of a plan may sweep",
        ),
        ("seed: 1", "seed: 1, quasi_stationary: true", r"line 3: .*no meaning with interventions"),
        ("L: 2}", "L: [1, 2]}\nstudy: range", r"line 5: interventions: has no effect in"),
        ("25, L: 2}", "[9, 25], L: 2}\nstudy: finite_size", r"line 5: interventions: has no"),
        ("seed: 1}", "seed: 1}\ninitial: {steady: true, count: 1}", r"line 4: initial.steady: can"),
        (
            "seed: 1}",
            "seed: 1}\ncases:\n  a.b:\n    interventions: [{at: 40, treat: 1}]",
            r"line 6: cases.a.b.interventions.0.at: 40 is after",
        ),
        (
            "seed: 1}",
            "seed: 1}\ncases:\n  a: {interventions: [{at: 1, treat: [0, 1]}]}\n"
            "  b: {interventions: [{at: 1, treat: [0, 0.5]}]}",
            r"line 6: cases.b.interventions.0.treat: differs from cases.a",
        ),
        ("seed: 1}", "seed: 1}\ncases: {a: {interventions: {at: 1}}}", r"line 4: .*must be a list"),
        (RING, "torus: {m: 24, L: 1}", r"line 2: torus.m: 24 is not a square.*16 and 25"),
        (RING, "torus: {m: 25, L: 3}", r"line 2: torus.L: .*L <= 2"),
        (RING, "torus: {m: 25}", r"line 2: torus.L: is missing"),
        (RING, "torus: {L: 1}\ncases: {a: {m: 10}}", r"line 3: cases.a.m: 10 is not a square"),
        (RING, f"{RING}\ntorus: {{m: 25}}", r"line 3: torus: cannot go with `ring`"),
        (RING, "network: {}", r"line 2: network.edges: is missing"),
        (RING, "network: {edges: lost.csv}", r"line 2: network.edges: .*lost.csv"),
        (RING, "network: {edges: links.csv}\ncases: {a: {L: 1}}", r"line 3: cases.a.L: has no"),
        (
            f"{MODEL}\n{RING}",
            "model: {n: [1, 2], w: 1, b: 1}\nnetwork: {edges: links.csv, households: homes.csv}",
            r"line 1: model.n: cannot vary",
        ),
        ("n: 3", "n: 3, sizes: {1: 1}", r"line 1: model.sizes: cannot go with n"),
        ("n: 3, ", "", r"line 1: model.n: is missing"),
        ("w: 0.2", "w: {a: {a: 1}}", r"line 1: model.w: rates by type need model.members"),
        ("n: 3", "n: 3, group: a", r"line 1: model.group: has no effect without model.from"),
        ("n: 3", "from: lost.nc", r"line 1: model.from: .*no such archive"),
        ("n: 3", "n: 3, gamma: 1, from: fit.nc", r"line 1: model.from: has no effect"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_line(read, old, new, message):
    assert old in CLEAN
    with pytest.raises(hhjax.InputError, match=message):
        read(CLEAN.replace(old, new, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.importation=0.1", "leaves no threshold"),
        ("interventions=[{at: 1, treat: 1}]", "has no effect in `study: critical`"),
        ("model.link_rate=1", "the search chooses the rate"),
        ("model={sizes: {1: 1, 2: 1}, w: 1}", "any power of time"),
    ],
)
def test_a_threshold_search_refuses_what_it_cannot_measure(read, change, message):
    text = "study: critical\nmodel: {n: 1, w: 0}\ntorus: {L: 1}\nsimulation: {seed: 1}\n"
    with pytest.raises(hhjax.InputError, match=message):
        read(text, change)


def test_plans_sweep_and_are_set_by_number(read):
    changes = "interventions.1.treat=[0.2, 0.4]", "interventions.1.every=[10, 20, 30]"
    study = read(CLEAN, *changes, "cases={shared: {}, none: {interventions: []}}")
    assert dict(zip(study.grid.dims, study.grid.shape, strict=True)) == {
        "case": 2,
        "treat": 2,
        "every": 3,
    }
    treated = [(change.time, change.treat) for change in study.grid_points[4].programme]
    assert treated == [(1, 0.1), (2, 0), (3, 0.1), (6, 0), (10, 0.4), (30, 0.4)]
    assert not any(point.programme for point in study.grid_points[6:])
    assert plan(study.config_text)[1].grid_points == study.grid_points
    with pytest.raises(hhjax.InputError, match="from 0 to 2"):
        read(CLEAN, "interventions.3.treat=1")


def test_the_most_treatments_may_be_listed():
    times = [time / 1000 for time in range(limits.TREATMENTS)]
    config = {"model": {"n": 1, "w": 0, "b": 1}, "ring": {"m": 3, "L": 1}}
    config |= {"interventions": [{"at": times, "treat": 0.1}]}
    study = plan(config | {"simulation": {"t_max": 20, "seed": 1}})[1]
    assert [change.time for change in study.grid_points[0].programme] == times
    config["interventions"][0]["at"] = range(10**9)
    with pytest.raises(hhjax.InputError, match="values"):
        plan(config)


def test_a_network_gives_its_own_sizes_and_keeps_names_apart(read):
    study = read(STEADY.replace(RING, "network: {edges: links.csv, households: homes.csv}"))
    (point,) = study.grid_points
    assert study.population.household_names.tolist() == ["x", "7", "007", "alone"]
    assert point.layout.sizes.tolist() == [1, 2, 4, 2]
    assert (point.households.numbers, point.layout.mean_link) == ((1, 2, 1), 1)
    assert point.layout.links.targets.tolist() == [1, 0, 2, 1]
    assert "model.n and model.sizes have no effect" in study.grid.notes[-1]


def test_a_torus_that_only_cases_describe_stays_a_torus(read):
    study = read(STEADY.replace(RING, "torus: {}\ncases: {a: {m: 25, L: 1}}"))
    assert plan(study.config_text)[1].grid_points[0].layout.shape == (5, 5)


def test_one_b_for_all_types_is_shared_out_by_their_numbers(read):
    model = "model: {members: {a: 3, c: 1}, w: 0.6, exponent: 1, b: 2}"
    (point,) = read(STEADY.replace(MODEL, model)).grid_points
    assert point.b == ((1.5, 0.5), (1.5, 0.5))
    assert point.w[1] == pytest.approx((0.2, 0.2))


def test_a_fit_gives_its_values_and_keys_beside_it_win(read, tmp_path):
    study = read(STEADY.replace(MODEL, "model: {from: fit.nc, b: 2}"))
    fitted = xr.load_dataset(tmp_path / "fit.nc").estimate.sel(parameter="w").item()
    (point,) = study.grid_points
    assert (point.w, point.b) == (fitted, 2)
