import contextlib
import json

from hypothesis import given
from hypothesis import strategies as st

from sunwire.schema import commands
from sunwire.schema.controls import CONTROLS
from sunwire.schema.errors import Rejected

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.dictionaries(st.sampled_from(["value", "for", "ramp", "min", "max"]), inner),
    max_leaves=5,
)


@given(
    st.sampled_from(list(CONTROLS)),
    st.binary(max_size=20) | JSON.map(lambda v: json.dumps(v).encode()),
)
def test_any_payload_is_rejected_or_within_range(name, payload):
    with contextlib.suppress(Rejected):
        value = CONTROLS[name].check(commands.parse(name, commands.unwrap(payload)).value)
        if CONTROLS[name].form == "number":
            assert CONTROLS[name].min <= value <= CONTROLS[name].max
