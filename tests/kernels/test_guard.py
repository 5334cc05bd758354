"""The choice of a kernel, its guard, and what the native handler refuses."""

import itertools
import math
import subprocess
import sys

import jax
import numpy as np
import pytest
from kernel_choices import use_kernel
from populations import MEMBERS, network, with_people
from support import assert_same_data, small_config

import hhjax
from hhjax.devices import own_settings
from hhjax.engines import engine_for
from hhjax.engines.alias import alias_table
from hhjax.ensemble import choice, compiled_loop, guard, programs
from hhjax.ensemble.guard_problems import Family, problem
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.task import Protocol
from hhjax.errors import RunError
from hhjax.kernels import buffers, native
from hhjax.kernels.buffers import Form
from hhjax.kernels.compiled import KernelMissing
from hhjax.model.households import Households
from hhjax.model.layouts.mixing import MixingLayout
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.studies import plan

LEAP_TABLES = "thresholds", "tally_weights", "chords"


@pytest.fixture
def untried(monkeypatch):
    """The native kernel, as a new process finds it."""
    use_kernel("native", monkeypatch)
    monkeypatch.delenv("HHJAX_KERNEL")
    monkeypatch.setattr(choice, "_trusted", set())
    monkeypatch.setattr(choice, "_faults", {})
    monkeypatch.setattr(programs, "_slot", programs.functools.cache(programs._slot.__wrapped__))


def test_a_kernel_with_one_wrong_rate_is_caught(untried, monkeypatch):
    sound, column = native.call, list(buffers.ODDS).index("recovers")

    def wrong(changed, given, plan):
        odds = given.odds.at[:, column].add(given.odds[:, column] // 100)
        return sound(changed, given._replace(odds=odds), plan)

    monkeypatch.setattr(native, "call", wrong)
    with pytest.warns(
        hhjax.ResultWarning, match="native kernel cannot be used.*differs from the ref"
    ):
        guarded = hhjax.run(small_config())
    assert guarded.kernel == "jax"
    monkeypatch.setenv("HHJAX_KERNEL", "native")
    with pytest.raises(RunError, match=r"HHJAX_KERNEL=native.*differs"):
        hhjax.run(small_config())
    monkeypatch.setenv("HHJAX_KERNEL", "jax")
    assert_same_data(guarded, hhjax.run(small_config()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("buffer", "keys", "named"),
    [
        ("households", {"record": ["households"]}, "record of households"),
        ("history", {"quasi_stationary": True}, "(samples|record of past states)"),
        ("replicas", {"method": "tau_leap"}, "number infected"),
    ],
)
def test_the_guard_covers_what_a_run_records_and_its_method(
    untried, monkeypatch, buffer, keys, named
):
    sound = native.call

    def wrong(changed, given, plan):
        changed = sound(changed, given, plan)
        if buffer == "replicas":
            column = list(buffers.REPLICA).index("infected")
            return changed._replace(
                replicas=changed.replicas.at[:, column].add(plan["form"] == Form.LEAP)
            )
        return changed._replace(**{buffer: getattr(changed, buffer) // 2})

    monkeypatch.setattr(native, "call", wrong)
    device = jax.devices()[0]
    assert plan(small_config())[1].kernel(device) == "native"
    with pytest.warns(hhjax.ResultWarning, match=f"differs from the reference, in the {named}"):
        assert plan(small_config(**keys))[1].kernel(device) == "jax"


def test_a_fault_that_shows_after_the_kernel_was_named_is_an_error(untried, monkeypatch):
    def fault(kernel, family, device, recall):
        return "record of past states" if family.is_quasi_stationary else None

    monkeypatch.setattr(choice, "find_fault", fault)
    points, device = [Point.plain(3, 9, 1, 1, 1, 1)], jax.devices()[0]
    assert choice.kernel_name(points, device) == "native"
    with pytest.raises(RunError, match=r"past states.*HHJAX_KERNEL=jax"):
        choice.kernel_name(points, device, Protocol(1, [0], 0, quasi_stationary=True), quietly=True)


@pytest.mark.slow
def test_every_family_has_a_problem():
    def layouts(m):
        ring = np.arange(m)
        yield from (RingLayout(m, 1), RingLayout(m, m // 2 - 1), MixingLayout(m))
        yield from (TorusLayout(m, 1), TorusLayout(m, min(math.isqrt(m) // 2 - 1, 40)))
        for weights in 1, 1 + ring % 3:
            yield network(m, np.column_stack(np.broadcast_arrays(ring, (ring + 1) % m, weights)))
        yield network(m, [(0, other, 1) for other in range(1, m)])

    def people(m):
        for sizes in {2: 1}, {9: 1}, {1: 1, 2: 1}, {1: 9, 12: 1}:
            yield Households.from_shares(sizes, m), 0.1, 1.0, 1.0
        for b in MEMBERS[1], ((1.0, 0.5), (1.0, 0.5)):
            yield Households((3,), (m,), (2, 1)), MEMBERS[0], b, MEMBERS[2]

    families = set()
    for m in 9**2, 80**2, 260**2:
        for layout, (households, *rates) in itertools.product(layouts(m), people(m)):
            for method, tau, order in (
                ("exact", None, 2),
                ("tau_leap", 0.1, 1),
                ("tau_leap", 0.1, 2),
            ):
                point = Point(households, layout, *rates, method=method, tau=tau, order=order)
                if (engine := engine_for(point)).form is not None:
                    families.add(Family.of(engine))
                for spread in (0.0, 1.0) if method == "exact" else ():
                    followed = point._replace(tracks_people=True, spread=spread * point.are_alike)
                    families.add(Family.of(engine_for(followed)))
            point = with_people(layout)
            families.add(Family.of(engine_for(point)))
    assert len(families) > 60
    assert {Family.of(engine_for(problem(family))) for family in families} == families


@pytest.mark.parametrize(
    ("cause", "said"),
    [("no working C++ compiler was found", "no working C"), (None, "build failed")],
)
def test_a_missing_library_tells_a_failed_build_from_a_missing_compiler(
    monkeypatch, tmp_path, cause, said
):
    monkeypatch.setattr(hhjax.kernels, "__path__", [str(tmp_path)])
    if cause:
        (tmp_path / "not_built.txt").write_text(cause)
    with pytest.raises(KernelMissing, match=said):
        native._library_path()


def test_a_stale_library_is_refused(untried, monkeypatch):
    monkeypatch.setattr(native, "source_hash", lambda: "other")
    monkeypatch.setattr(native, "_library", native._library.__wrapped__)
    with pytest.warns(hhjax.ResultWarning, match="other sources.*pip install"):
        assert choice.kernel_name([Point.plain(3, 9, 1, 1, 1, 1)], jax.devices()[0]) == "jax"


def test_a_kept_answer_saves_the_reference_but_is_never_believed_against_it(
    untried, monkeypatch, tmp_path
):
    monkeypatch.setenv("HHJAX_CACHE", str(tmp_path))
    family = Family.of(engine_for(Point.plain(3, 9, 1, 1, 1, 1)))
    ran, outcome = [], guard.outcome
    monkeypatch.setattr(
        guard, "outcome", lambda name, *rest: (ran.append(name), outcome(name, *rest))[1]
    )

    def kernels_run():
        ran.clear()
        assert choice.check("native", family, jax.devices()[0]) is None
        choice._trusted.clear()
        return ran

    assert kernels_run() == ["native", "jax"]
    assert kernels_run() == ["native"]
    [kept] = tmp_path.glob("guard/*.npz")
    np.savez(kept, **{name: values + 1 for name, values in np.load(kept).items()})
    assert kernels_run() == ["native", "jax"]
    kept.write_bytes(b"damaged")
    assert kernels_run() == ["native", "jax"]


def test_the_archive_names_the_kernel_that_ran(monkeypatch):
    use_kernel("native", monkeypatch)
    assert hhjax.run(small_config()).kernel == "native"
    assert hhjax.run(small_config(method="tau_leap", tau=0.1)).kernel == "native"
    mixing = small_config(method="tau_leap", tau=0.1) | {"ring": {"m": 21, "L": "all"}}
    assert plan(mixing)[1].kernel(jax.devices()[0]) == "jax"
    monkeypatch.setenv("HHJAX_KERNEL", "nativ")
    with pytest.raises(hhjax.InputError, match="Did you mean 'native'"):
        hhjax.run(small_config())


def test_a_missing_warp_is_named_with_its_remedy(untried, monkeypatch):
    from hhjax.kernels import warp

    monkeypatch.setitem(sys.modules, "warp", None)
    monkeypatch.setattr(warp, "started_warp", warp.started_warp.__wrapped__)
    monkeypatch.setenv("HHJAX_KERNEL", "warp")
    with pytest.raises(RunError, match=r"Warp does not import.*hhjax\[cuda\]"):
        hhjax.run(small_config())


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["native", "warp"])
def test_warp_is_imported_only_when_used_and_prints_nothing(kernel, monkeypatch):
    use_kernel(kernel, monkeypatch)
    script = f"import sys, hhjax; print(hhjax.run({small_config()}).kernel, 'warp' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-P", "-c", script], text=True)
    assert printed == f"{kernel} {kernel == 'warp'}\n"


def sound_buffers(point):
    protocol = Protocol(1, np.arange(3.0), 2.0)
    shape = Shape.of(engine_for(point), protocol, "native")
    lanes, orders, rates, table, schedule = guard.arguments(shape, [point] * 3, protocol, 1)
    changed = compiled_loop.changed_buffers(shape, lanes, orders.fresh, np.zeros(3, int))
    return [*changed, *compiled_loop.given_buffers(shape, rates, table, schedule)]


@pytest.mark.parametrize("name", buffers.Changed._fields + buffers.Given._fields)
def test_the_handler_checks_every_buffer(name, monkeypatch):
    use_kernel("native", monkeypatch)
    index, count = (
        (buffers.Changed._fields + buffers.Given._fields).index(name),
        len(buffers.Changed._fields),
    )

    def call(given):
        jax.block_until_ready(native.call(given[:count], given[count:], {}))

    with own_settings():
        sound = [np.asarray(buffer) for buffer in sound_buffers(Point.plain(3, 9, 1, 1, 1, 1))]
        call(sound)
        buffer = sound[index]
        may_have_more_rows = name in (
            "epochs",
            "odds",
            "sites",
            "persons",
            "slots",
            "choices",
            "offsets",
            *LEAP_TABLES,
        )
        rows = buffer[:0] if may_have_more_rows else np.concatenate([buffer] * 2)
        faults = [buffer.astype(np.float32), rows]
        if name in (
            "replicas",
            "counts",
            "list",
            "infected",
            "plan",
            "rates",
            "epochs",
            "odds",
            "stops",
        ):
            faults.append(buffer[:, :2])
        for fault in faults:
            with pytest.raises(Exception, match="hhjax's native kernel: "):
                call([*sound[:index], fault, *sound[index + 1 :]])


def test_an_alias_table_gives_each_link_its_share():
    random = np.random.default_rng(1)
    lengths = np.r_[0, 1, 3, 0, 2, 5000, random.integers(0, 9, 200), 0]
    starts = np.r_[0, lengths.cumsum()]
    weights = np.exp(random.normal(0, 3, starts[-1]))
    weights[1:4] = 2.5
    keep, target, alias, _ = alias_table(starts, np.arange(starts[-1]), weights).T
    kept = (keep + 1.0) / 2**31
    rows = np.repeat(np.arange(len(lengths)), lengths)
    assert (rows[alias] == rows).all()
    shares = (np.bincount(target, kept) + np.bincount(alias, 1 - kept, len(kept))) / lengths[rows]
    np.testing.assert_allclose(
        shares, weights / np.bincount(rows, weights)[rows], atol=2**-30, rtol=0
    )


@pytest.mark.slow
def test_the_doctor_checks_each_kernel_and_says_what_is_missing(untried, cli, monkeypatch):
    from hhjax.jobs import diagnosis
    from hhjax.kernels import warp

    monkeypatch.setitem(sys.modules, "warp", None)
    monkeypatch.setattr(warp, "started_warp", warp.started_warp.__wrapped__)
    monkeypatch.setattr(diagnosis, "_TIMED_SECONDS", 0)
    code, out, _ = cli("doctor")
    assert (code, out.count("agrees with the reference"), out.count("events a second")) == (0, 7, 2)
    assert out.count("leaps of a household a second") == 2
    assert "warp: missing, and not needed here: Warp does not import" in out
    assert out.endswith("A run uses native.\n")
    monkeypatch.setattr(choice, "find_fault", lambda *_, **__: "clock")
    code, out, _ = cli("doctor")
    assert code == 1
    assert "ring: FAILED: on a test problem it differs from the reference, in the clock." in out
