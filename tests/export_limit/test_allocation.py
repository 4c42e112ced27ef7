from hypothesis import given
from hypothesis import strategies as st

from sunwire.export_limit.allocation import allocate
from sunwire.export_limit.inverter import Inverter


def test_a_cut_is_shared_by_rating():
    assert allocate([Inverter(8000, 7000, 100), Inverter(2000, 1900, 100)], -3900) == [50, 50]


def test_a_cloud_winds_nothing_up():
    assert allocate([Inverter(5000, 500, 40), Inverter(5000, 700, 40)], 2800) == [40, 40]


def test_a_shaded_inverters_share_goes_to_the_others():
    assert allocate([Inverter(5000, 500, 40), Inverter(5000, 2000, 40)], 1500) == [40, 70]


def test_the_owners_limit_is_a_ceiling_and_the_rest_goes_to_the_others():
    assert allocate([Inverter(5000, 1000, 20, ceiling=30), Inverter(5000, 1000, 20)], 3000) == [
        30,
        70,
    ]


def test_the_floor_keeps_clear_of_standby_and_the_others_make_up_for_it():
    assert allocate([Inverter(5000, 2500, 50, floor=10), Inverter(5000, 2500, 50)], -4400) == [
        10,
        2,
    ]


def test_a_locked_inverter_is_left_as_it_is():
    assert allocate(
        [Inverter(5000, 2500, 50, is_locked=True), Inverter(5000, 2500, 50)], -1000
    ) == [50, 30]


def test_an_inverter_that_is_on_its_way_counts_with_where_it_is_going():
    assert allocate([Inverter(5000, 500, 50, is_moving=True)], 500) == [60]


percent = st.integers(0, 100)
inverters = st.builds(
    Inverter,
    st.integers(500, 50000),
    st.integers(-5000, 50000),
    percent,
    percent,
    st.sampled_from([0, 10]),
)


@given(st.lists(inverters, min_size=1, max_size=4), st.integers(-(10**6), 10**6))
def test_no_limit_is_ever_negative_or_above_the_ceiling(inverters, change):
    for inverter, limit in zip(inverters, allocate(inverters, change), strict=True):
        assert 0 <= limit <= inverter.ceiling
