import pytest

from tests.support import KINDS, make_model


@pytest.fixture(params=KINDS)
def model(request):
    return make_model(request.param)
