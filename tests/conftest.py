from pathlib import Path

import pandas as pd
import pytest

PENSION = Path(__file__).parents[2] / "shared" / "data" / "pension.csv"


def pytest_addoption(parser):
    parser.addoption(
        "--pension", default=PENSION, type=Path, help="path of pension.csv"
    )


@pytest.fixture(scope="session")
def pension_path(request):
    path = request.config.getoption("--pension")
    if not path.exists():
        pytest.skip("the pension data is not distributed; pass --pension=PATH")
    return path


@pytest.fixture(scope="session")
def pension(pension_path):
    return pd.read_csv(pension_path)
