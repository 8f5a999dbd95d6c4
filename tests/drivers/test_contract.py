"""What every driver and transport pair must do."""

import pytest

from drivers.optional import has_marker, provides
from drivers.registry import find_driver
from drivers.testing import contract_suite
from tests.drivers.pairs import PAIRS

TestContract = contract_suite(**PAIRS)


@pytest.mark.parametrize("name", PAIRS)
def test_no_case_is_skipped_for_want_of_an_optional_part(name):
    driver = find_driver(PAIRS[name].type)
    assert has_marker(driver)
    assert all(provides(driver, method) for method in ("console", "report", "probe"))
