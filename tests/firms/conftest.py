import pytest

from jaxcity import firms
from tests.firms.tools import small_region


@pytest.fixture(scope="session")
def synthetic():
    return firms.simulate_register(firms=12_000, locations=3_000, zones=60, years=7, seed=1)


@pytest.fixture(scope="session")
def small():
    return small_region()
