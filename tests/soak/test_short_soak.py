import pytest

from tests.soak.runs import real_run, simulated_run


@pytest.mark.parametrize("seed", range(50))
def test_random_faults_in_the_simulator(seed):
    simulated_run(seed)


@pytest.mark.parametrize("seed", range(4))
def test_random_faults_on_real_ranks(seed):
    real_run(seed)
