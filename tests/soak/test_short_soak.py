import pytest

from tests.soak.runs import real_run, simulated_run


@pytest.mark.parametrize("seed", range(80))
def test_random_faults_in_the_simulator(seed):
    simulated_run(seed)


def test_two_wrappers_that_catch_up_do_not_wait_in_a_circle():
    plan = simulated_run(150)
    assert plan.wrappers == 2 and plan.settings["catch_up"] and plan.settings["period"] == "auto"


@pytest.mark.parametrize("seed", range(4))
def test_random_faults_on_real_ranks(seed):
    real_run(seed)
