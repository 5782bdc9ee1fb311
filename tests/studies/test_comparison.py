import pytest

import jaxq


class Count(jaxq.Solution):
    busy: jaxq.Reals = jaxq.metric("servers")


class ThreeWays(jaxq.Model[Count]):
    rate: jaxq.Reals = jaxq.real()
    methods = ("exact", "rough", "refused")

    def _solve_exact(self):
        return Count(2 * self.rate, status=jaxq.Status.OK)

    def _solve_rough(self, *, factor: float = 3.0):
        return Count(factor * self.rate, status=jaxq.Status.OK)

    def _solve_refused(self):
        raise ValueError("it is too large")


def test_errors_are_relative_to_the_default_and_a_refusal_is_shown():
    result = jaxq.compare(ThreeWays(4.0), options={"factor": 2.5})
    assert result.to_dict() == {
        "busy": {"exact": 8, "rough": 10, "relative_error": {"rough": 0.25}}
    }
    assert result.columns()["rough error"] == [0.25]
    assert "+25.00%" in str(result) and "refused is refused: it is too large" in str(result)
    assert not jaxq.compare(ThreeWays(4.0), "busy", method="rough").refusals


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": "queue.toml"}, "takes a model"),
        ({"method": "ruogh"}, "Did you mean 'rough'"),
        ({"options": {"factr": 1}}, "Did you mean 'factor'"),
        ({"metrics": ["bussy"]}, "Did you mean 'busy'"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        jaxq.compare(**{"model": ThreeWays(4.0), **change})
