import pytest

from benchmarks import reduced
from gps_torch import problems


@pytest.mark.parametrize(("make", "k"), list(zip(problems.ALL, (6, 3, 5, 4, 5), strict=True)))
@pytest.mark.usefixtures("few_draws")
def test_the_weighted_model_keeps_up_with_the_better_alternative(make, k):
    errors = reduced.Trial.drawn(make(144), test_points=15).errors(k)
    assert errors["weighted"] <= 1.25 * min(errors["plain"], errors["global"])


def test_the_tables_have_a_row_for_each_model():
    trial = reduced.Trial.drawn(problems.reaction_diffusion(40), test_points=3)
    assert reduced.bands([(trial, 5)]).count("reaction-diffusion") == 2
    assert reduced.timing(sizes=(36,), k=2, targets=2).count("| 36 |") == 2
