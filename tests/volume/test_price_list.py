"""Our cost equals that of `genai-prices` for every model in its list."""

from support.price_list import LISTED, differences, needs_a_recent_list


@needs_a_recent_list
def test_every_model_costs_what_the_list_works_out():
    assert len(LISTED) > 2000
    assert list(differences(LISTED, calls_each=8)) == []
