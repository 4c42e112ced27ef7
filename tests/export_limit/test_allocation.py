from hypothesis import given
from hypothesis import strategies as st

from sunwire.export_limit.allocation import Unit, share


def test_a_cut_is_shared_by_rating():
    assert share([Unit(8000, 7000, 100), Unit(2000, 1900, 100)], -3900) == [50, 50]


def test_a_cloud_winds_nothing_up():
    assert share([Unit(5000, 500, 40), Unit(5000, 700, 40)], 2800) == [40, 40]


def test_a_shaded_inverters_share_goes_to_the_others():
    assert share([Unit(5000, 500, 40), Unit(5000, 2000, 40)], 1500) == [40, 70]


def test_the_owners_limit_is_a_ceiling_and_the_rest_goes_to_the_others():
    assert share([Unit(5000, 1000, 20, ceiling=30), Unit(5000, 1000, 20)], 3000) == [30, 70]


def test_the_floor_keeps_clear_of_standby_and_the_others_make_up_for_it():
    assert share([Unit(5000, 2500, 50, floor=10), Unit(5000, 2500, 50)], -4400) == [10, 2]


def test_a_locked_unit_is_left_as_it_is():
    assert share([Unit(5000, 2500, 50, is_locked=True), Unit(5000, 2500, 50)], -1000) == [50, 30]


def test_a_unit_that_is_on_its_way_counts_with_where_it_is_going():
    assert share([Unit(5000, 500, 50, is_moving=True)], 500) == [60]


percent = st.integers(0, 100)
units = st.builds(
    Unit,
    st.integers(500, 50000),
    st.integers(-5000, 50000),
    percent,
    percent,
    st.sampled_from([0, 10]),
)


@given(st.lists(units, min_size=1, max_size=4), st.integers(-(10**6), 10**6))
def test_no_limit_is_ever_negative_or_above_the_ceiling(units, change):
    for unit, limit in zip(units, share(units, change), strict=True):
        assert 0 <= limit <= unit.ceiling
