import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunwire.energy.guard import CounterGuard
from sunwire.energy.memory import SavedCounter
from sunwire.schema.fields import FIELDS

RATING = 5000


def follow(samples, key="energy_total", every=10, saved=None, has_rebooted=False):
    guard, shown, events = CounterGuard(saved or {}, 0, has_rebooted), [], []
    for index, sample in enumerate(samples):
        events += guard.check({key: FIELDS[key]}, {key: sample}, RATING, index * every)
        shown.append(guard.value(key))
    return shown, events


@pytest.mark.parametrize("glitch", [0, 999_000, 85_900_000, 1_020_000, -5, None])
def test_one_odd_sample_is_held(glitch):
    assert follow([1_000_000, glitch, 1_000_020]) == ([1_000_000, 1_000_000, 1_000_020], [])


def test_zero_for_hours_is_no_reset():
    shown, events = follow([1_000_000, *[0] * 1000, 1_009_000])
    assert (set(shown[:-1]), shown[-1], events) == ({1_000_000}, 1_009_000, [])


def test_a_first_sample_of_zero_is_not_shown():
    assert follow([0, 1_000_000])[0] == [None, 1_000_000]


def test_a_new_level_that_holds_for_15_minutes_is_a_reset():
    shown, [event] = follow([1_000_000, *range(100, 260, 10)], every=60)
    assert shown == [*[1_000_000] * 16, 250]
    assert (event.is_reset, event.old, event.start) == (True, 1e6, 100)


def test_a_level_that_does_not_hold_is_no_reset():
    shown, events = follow([1_000_000, *[500, 700_000] * 50], every=60)
    assert (set(shown), events) == ({1_000_000}, [])


def test_a_coarse_counter_may_take_its_step():
    assert follow([70_000_000, 70_010_000])[0][-1] == 70_010_000


def test_a_day_counter_returns_to_zero_but_not_for_one_sample():
    samples = [9000, 0, 9010, 0, 0, 0, 5]
    shown, [restart] = follow(samples, "energy_today")
    assert (shown, restart.is_reset) == ([9000, 9000, 9010, 9010, 9010, 0, 5], False)


def test_the_guard_holds_across_a_restart_and_allows_for_the_time_away():
    def saved():
        return {"energy_total": SavedCounter(1_000_000, time.time() - 86400, exact=True)}

    assert follow([17], saved=saved())[0] == [1_000_000]
    assert follow([1_040_000], saved=saved())[0] == [1_040_000]


@pytest.mark.parametrize(
    ("samples", "shown"),
    [
        ([1_120_000, 1_120_010], 1_120_010),
        ([1_120_000, 1_000_010], 1_000_010),
        ([7_000_000, 7_000_010], 1_000_000),
    ],
    ids=["days of sun", "one odd sample", "too much"],
)
def test_after_a_reboot_the_clock_is_not_trusted(samples, shown):
    saved = {"energy_total": SavedCounter(1_000_000, time.time(), exact=True)}
    assert follow(samples, saved=saved, has_rebooted=True) == ([1_000_000, shown], [])


def test_after_a_crash_an_outdated_value_is_a_bound_and_is_not_shown():
    saved = {"energy_total": SavedCounter(1_000_000, time.time(), exact=False)}
    assert follow([17, 1_000_100], saved=saved)[0] == [None, 1_000_100]


@given(st.lists(st.integers(-5, 2**40) | st.integers(999_000, 1_002_000), max_size=80))
def test_no_samples_make_a_counter_drop_within_15_minutes(samples):
    shown, _ = follow([1_000_000, *samples])
    assert shown == sorted(shown)


def test_a_year_counter_is_not_reset_while_the_lifetime_counter_reads_zero_too():
    guard, counters = (
        CounterGuard({}, 0),
        {key: FIELDS[key] for key in ("energy_total", "energy_year")},
    )
    for second, (total, year) in enumerate([(9_000_000, 500_000), *[(0, 0)] * 10]):
        guard.check(counters, {"energy_total": total, "energy_year": year}, RATING, second)
    assert guard.value("energy_year") == 500_000
