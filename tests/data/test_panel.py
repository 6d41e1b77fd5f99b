import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxssm as ssm

ONE = ssm.Data([1], {"y": [2]})
CELLS = st.tuples(st.sampled_from(["north", "b 2", "7"]), st.integers(0, 30))


def read(text, **settings):
    return ssm.read_csv(io.StringIO(text), **settings)


@settings(max_examples=40)
@given(st.dictionaries(CELLS, st.integers(0, 999), min_size=1, max_size=20), st.booleans())
def test_a_long_table_in_any_order_gives_each_unit_its_own_rows(cells, unit_first):
    frame = pd.DataFrame([(*key, y) for key, y in cells.items()], columns=["town", "day", "y"])
    text = frame[["town", "day", "y"] if unit_first else ["day", "y", "town"]].to_csv(index=False)
    for panel in (read(text, unit="town"), ssm.Panel.from_frame(frame, unit="town")):
        assert list(panel) == list(frame["town"].unique())
        found = {
            (k, t): y
            for k, data in panel.items()
            for t, y in zip(data.times, data["y"], strict=True)
        }
        assert found == cells


def test_one_units_dates_settle_the_order_of_day_and_month_for_all():
    panel = read("cell,date,y\na,01/02/2024,1\nb,25/02/2024,2", unit="cell")
    assert panel.to_frame().index[0] == ("a", pd.Timestamp("2024-02-01"))


@pytest.mark.parametrize("slip", ["LÉON", "Léon.", "Le\u0301on", "\uff2céon"])
def test_labels_that_look_alike_are_warned_of(slip):
    with pytest.warns(ssm.RunWarning, match="read as two units"):
        assert len(read(f"town,t,y\nLéon,1,2\n{slip},2,3", unit="town")) == 2


def test_units_can_be_spread_too():
    text = "town,day,age,y\na,1,young,1\na,1,old,2\nb,2,young,3\nb,2,old,4"
    assert read(text, unit="town", spread="age")["b"]["y[old]"].tolist() == [4]


def test_a_panel_that_is_wrapped_or_pickled_keeps_its_settings():
    panel = ssm.Panel(read("cell,t,y\n1,1,2\n2,1,3", unit="cell"), params={2: {"N": 5}})
    again = pickle.loads(pickle.dumps(ssm.Panel(panel, t0={"1": -1})))
    assert (again.params, again.t0, again.dimension) == ({"2": {"N": 5}}, {"1": -1}, "cell")
    np.testing.assert_array_equal(again["2"]["y"], [3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.Panel({}), "at least one unit"),
        (lambda: ssm.Panel({"a": [1]}), "'a' must be a Data table"),
        (lambda: ssm.Panel({1: ONE, "1": ONE}), "read the same"),
        (lambda: ssm.Panel({0.5: ONE}), "text or a whole number"),
        (lambda: ssm.Panel({"north": ONE}, t0={"nort": 1}), "Did you mean 'north'"),
        (lambda: ssm.Panel({"a": ONE}, t0=1), "belongs in the model"),
        (lambda: ssm.Panel({"a": ONE}, params={"a": 3}), "a dict of values"),
        (lambda: read("town,t,y\na,1,2", unit="twon"), "Did you mean 'town'"),
        (lambda: read("town,t,y\na,1,2\n,2,3", unit="town"), "Row 3 has no label"),
        (lambda: read("town,t,y\na,1,2\nb,1,x\nb,2,4", unit="town")["b"]["y"], "[Rr]ow 3"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ssm.DataError, match=message):
        call()
