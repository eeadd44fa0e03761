import os

import pytest

import macv_sm as macv

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def wages():
    return macv.datasets.load("wages")


@pytest.fixture
def columbus():
    return macv.datasets.load("columbus")


@pytest.fixture
def contiguity():
    return macv.datasets.load("columbus_contiguity")
