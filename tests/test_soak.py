import pytest

from benchmarks.soak.run import soak


@pytest.mark.slow
async def test_a_short_soak(rig):
    # The soak watches resident memory, which in a fork grows as it touches what it inherited.
    rig.uses_fork_server = False
    report = await soak(rig, seed=1, polls=1500, fault_count=100)
    assert report["problems"] == []
    assert len(report["by kind"]) == 38
    assert report["reads of the Modbus server"] > 0
    assert report["writes"] > 0
