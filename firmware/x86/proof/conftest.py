import os
from pathlib import Path

import pytest
from guests import Lab


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    lab = Lab(Path(os.environ["IGCS_IMAGE"]), tmp_path_factory.mktemp("lab", numbered=False))
    yield lab
    lab.close()
