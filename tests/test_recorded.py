"""At a fixed mu and lam, whole models keep their recorded values."""

import pytest
import recorded

RECORD = recorded.read()


@pytest.mark.slow
@pytest.mark.parametrize("seed", recorded.SEEDS)
def test_a_model_keeps_its_values(seed):
    errors = recorded.differences(seed, RECORD)
    assert max(errors.values()) <= recorded.TOLERANCE, errors
