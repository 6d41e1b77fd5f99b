"""Long tables, spread into one column per group."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxssm as ssm

LABELS = ["0-4", "65+", "NA", "5", "São Paulo", "10-14"]


@settings(max_examples=40)
@given(
    st.dictionaries(
        st.tuples(st.integers(1, 5), st.sampled_from(LABELS)), st.integers(0, 99), min_size=1
    )
)
def test_every_cell_lands_at_its_time_and_label(cells):
    lines = [f"{label},{day},{count}" for (day, label), count in cells.items()]
    data = ssm.read_csv(io.StringIO("\n".join(["age,day,cases", *lines])), spread="age")
    assert data.to_frame().stack().dropna().to_dict() == {
        (day, f"cases[{label}]"): count for (day, label), count in cells.items()
    }


def test_two_columns_of_labels_and_weeks():
    frame = pd.DataFrame(
        {
            "year": [2020, 2020, 2021],
            "week": [53, 53, 1],
            "age": [5.0, 10, 5],
            "town": list("aab"),
            "n": [1, 2, 3],
        }
    )
    data = ssm.Data.from_frame(frame, spread=["age", "town"], weeks="iso")
    assert data.columns == ("n[5, a]", "n[10, a]", "n[5, b]")
    np.testing.assert_equal((np.diff(data.times), data["n[5, b]"]), ([7], [np.nan, 3]))


@pytest.mark.parametrize(
    ("text", "spread", "message"),
    [
        ("day,age,n\n1,a,2\n1,a,3", "age", "Rows 2 and 3 have the same time and the same 'age'"),
        ("day,age,n\n1,a,2\n1,,3", "age", "Row 3 has no label"),
        ("day,age,n\n1,a,2", "ages", "Did you mean 'age'"),
        ("day,age,n\n1,a,2", 3, "spread must be"),
        ("day,age\n1,a\n2,b", "age", "needs a column of times and one of values"),
    ],
)
def test_mistakes_are_named(text, spread, message):
    with pytest.raises(ssm.DataError, match=message):
        ssm.read_csv(io.StringIO(text), spread=spread)


def test_an_error_names_a_spread_cell_by_its_time_and_not_by_another_groups_row():
    data = ssm.read_csv(io.StringIO("day,age,n\n1,a,2\n1,b,\n2,a,3\n2,b,4"), spread="age")
    model = ssm.ReactionModel(
        "arrival[age]: 0 -> X[age], rate = 1",
        dims={"age": ["a", "b"]},
        initial={"X": 0},
        observe={"n[age]": "Poisson(arrival[age])"},
    )
    with pytest.raises(ssm.DataError, match=r"Row at time 1 of column 'n\[b\]' is blank"):
        ssm.loglik(0, model, data, {}, filter=ssm.Bootstrap(8))
