from contextlib import closing

import pytest

from page.reported import Reported


@pytest.fixture
def fleet(tmp_path):
    with closing(Reported(tmp_path)) as made:
        yield made
