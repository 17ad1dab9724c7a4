"""What a column means follows from its kind, whatever it is called."""

import pytest

from app.outputs.kinds import EVENT, IN_EVERY_SERIES, QUANTITY, WITH_SUBJECTS, Output
from tests.support import box, solve


@pytest.mark.parametrize("subject", ["a", "probe_a", "mass", "two words"])
def test_a_name_tells_the_kind_and_the_subject(subject):
    named = [Output(kind, subject) for kind in (*WITH_SUBJECTS, EVENT)]
    for output in [*named, *map(Output, IN_EVERY_SERIES)]:
        assert Output.named(output.name) == output
    assert Output.named(subject, quantities=[subject]) == Output(QUANTITY, subject)


def test_a_quantity_that_is_named_like_a_probe_is_treated_like_any_other():
    def summary_with(name):
        return solve(
            equation={"initial": "sin(pi*x)"},
            mesh=box(1, 8),
            output={"quantities": {name: "gradient_norm^8"}},
            accuracy={"tolerance": 1e-3},
        ).summary

    plain, alike = summary_with("power"), summary_with("probe_power")
    assert alike["final"]["probes"] == {}
    assert alike["final"]["quantities"] == {"probe_power": plain["final"]["quantities"]["power"]}
    assert alike["accuracy"] == plain["accuracy"]
