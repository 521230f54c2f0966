"""Results of release 0.3.0 know their own problem, and refuse others as far as their norms can.

That release wrote `problems/0.3.0.json` by running `tests/support/variants.py`.
"""

import json

import pytest
from driver_jobs import precision
from released import FOLDER
from variants import KINDS, changed, run, terms

import musejax as mj

RECORDS = json.loads((FOLDER / "problems/0.3.0.json").read_text())
# That release's files hold no trace of these. Most stood beside an infinity or a huge number.
UNSEEN = {
    "problem": {"cancel", "cap", "fee"},
    "rare": {"chance", "prize", "small"},
    "control": {"minimize"},
    "bond": {"call", "put", "redemption", "clean"},
    "contract": {"call", "strike"},
}


@pytest.mark.parametrize(
    "kind", [x if x == "bond" else pytest.param(x, marks=pytest.mark.slow) for x in RECORDS]
)
def test_an_old_result_merges_with_its_own_problem_alone(kind):
    old, accepted = mj.Result.from_json(json.dumps(RECORDS[kind])), {}
    assert terms(kind)
    with precision(x64=False):
        merged = old.merge(run(KINDS[kind](), key=1))
        for name, value in terms(kind).items():
            other = run(KINDS[kind](**{name: changed(value, 0.01)}), key=2)
            with pytest.raises(ValueError, match="different problems"):
                merged.merge(other)
            try:
                accepted[name] = old.merge(other)
            except ValueError as error:
                assert "different problems" in str(error)
    assert set(accepted) == UNSEEN.get(kind, set())
