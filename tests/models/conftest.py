import pytest

from tests.support import KINDS, make_model


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def model(kind):
    return make_model(kind)
