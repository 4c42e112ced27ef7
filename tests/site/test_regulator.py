import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunwire.site.regulator import Memory, Storage, Unit, regulate


def limits(units, export, limit=0, storage=None):
    return regulate(units, export, limit, storage, Memory(), 0)[0]


def test_the_cut_is_shared_by_rating():
    units = [Unit(8000, 7000, 100), Unit(2000, 1900, 100)]
    assert limits(units, 4825, limit=1000) == [50, 50]  # 8900 - 3825, less half the dead band


@pytest.mark.parametrize("export", [1000, 900, 851])
def test_nothing_moves_within_the_dead_band(export):
    assert limits([Unit(10000, 4020, 40)], export, limit=1000) == [40]


def test_a_cloud_winds_nothing_up():
    units = [Unit(5000, 500, 40), Unit(5000, 700, 40)]
    assert limits(units, -2875) == [40, 40]


def test_a_shaded_inverters_share_goes_to_the_others():
    assert limits([Unit(5000, 500, 40), Unit(5000, 2000, 40)], -1575) == [40, 70]


def test_the_users_limit_is_a_ceiling_and_the_rest_goes_to_the_others():
    assert limits([Unit(5000, 1000, 20, ceiling=30), Unit(5000, 1000, 20)], -3075) == [30, 70]


def test_the_floor_keeps_clear_of_standby_and_the_others_make_up_for_it():
    assert limits([Unit(5000, 2500, 50, floor=10), Unit(5000, 2500, 50)], 4325) == [10, 2]


def test_a_locked_unit_is_left_as_it_is():
    assert limits([Unit(5000, 2500, 50, is_locked=True), Unit(5000, 2500, 50)], 925) == [50, 30]


def test_sun_takes_the_place_of_a_discharging_battery():
    assert limits([Unit(10000, 1000, 10)], 0, storage=Storage(2000, True)) == [30]


def test_a_hybrid_that_covers_the_house_is_not_limited():
    assert limits([Unit(10000, 800, 8, discharge=800)], 0, storage=Storage(800, True)) == [100]


@pytest.mark.parametrize(("can_charge", "expected"), [(True, 31.5), (False, 30)])
def test_only_a_battery_with_room_is_offered_more(can_charge, expected):
    assert limits([Unit(10000, 3000, 30, step=0.1)], 0, storage=Storage(0, can_charge)) == [
        expected
    ]


def test_an_offer_that_is_not_taken_is_withdrawn_and_not_repeated_at_once():
    storage, offered = Storage(0, True), [Unit(10000, 3150, 31.5, step=0.1)]
    assert regulate(offered, 150, 0, storage, Memory(offered_at=0), 5)[0] == [31.5]
    withdrawn, memory = regulate(offered, 150, 0, storage, Memory(offered_at=0), 11)
    assert (
        withdrawn
        == regulate([Unit(10000, 3000, 30, step=0.1)], 0, 0, storage, memory, 60)[0]
        == [30]
    )


percent = st.integers(0, 100)
units = st.builds(
    Unit,
    st.integers(500, 50000),
    st.integers(-5000, 50000),
    percent,
    percent,
    st.sampled_from([0, 10]),
)


@given(
    st.lists(units, min_size=1, max_size=4),
    st.integers(-(10**6), 10**6),
    st.none() | st.builds(Storage, st.integers(0, 9000), st.booleans()),
)
def test_no_limit_is_ever_negative_or_above_the_users(units, export, storage):
    for unit, limit in zip(units, limits(units, export, storage=storage), strict=True):
        assert 0 <= limit <= unit.ceiling
