import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxssm as ssm
from jaxssm.runtime.optional import require

arviz = pytest.importorskip("arviz")

DATES = pd.date_range("2024-01-30", periods=3)
DATA = ssm.Data(DATES, {"Cases": [1, None, 3], "spare": [4, 5, 6], "note": ["a", "b", "c"]})
PATHS = np.arange(12).reshape(4, 3)


@pytest.fixture
def posterior():
    rng = np.random.default_rng(0)
    return ssm.Posterior(
        "nuts",
        {"k": rng.gamma(2, 1, (2, 50)), "w": rng.normal(size=(2, 50, 3))},
        {"warnings": []},
        sample_stats={"loglik": rng.normal(size=(2, 50)), "diverging": np.eye(2, 50, dtype=bool)},
        data=DATA,
    )


@pytest.fixture
def simulation():
    states = {"X": PATHS, "v": np.stack([PATHS, -PATHS], -1)}
    complete = np.array([True, False, True, True])
    return ssm.Simulation(DATA.times, states, {"X": PATHS + 0.5}, complete, dated=True)


@pytest.fixture
def filtered():
    return ssm.Filtered(
        times=np.array([1.0, 2.0, 4.0]),
        dated=False,
        filter=ssm.ABC(10),
        loglik=-3.0,
        terms=-PATHS[0],
        ess=PATHS[1],
        mean={"X": PATHS[2], "v": PATHS.T},
        sd={"X": PATHS[3], "v": PATHS.T},
        levels=(0.1, 0.9),
        quantiles={"X": PATHS[:2], "v": np.stack([PATHS.T] * 2)},
        paths={"X": PATHS},
        widths={"<y>": PATHS[1] / 2},
        approximate=True,
    )


def test_posterior_as_a_dataset(posterior):
    found = replace(posterior, log_evidence=-4.5).to_xarray()
    assert found["w"].dims == ("chain", "draw", "w_dim_0")
    assert np.array_equal(found["w"].sel(chain=1, w_dim_0=2), posterior.draws["w"][1, :, 2])
    assert found.attrs == {"inference_library": "jaxssm", "method": "nuts", "log_evidence": -4.5}
    assert not np.shares_memory(found["k"].values, posterior.draws["k"])


def test_arviz_reads_the_draws_statistics_and_data(posterior):
    found, own = posterior.to_arviz(), posterior.summary()
    summary = arviz.summary(found, round_to="none").loc[own.index]
    assert summary["mean"].to_numpy(float) == pytest.approx(own["mean"].to_numpy())
    assert found.sample_stats["diverging"].dims == ("chain", "draw")
    assert found.sample_stats["diverging"].dtype == bool
    assert np.array_equal(found.sample_stats["loglik"], posterior.sample_stats["loglik"])
    assert list(found.observed_data.data_vars) == ["Cases", "spare"]
    assert np.array_equal(found.observed_data["time"], DATES)


def test_observed_data_are_the_columns_that_the_model_observes(posterior):
    model = ssm.ReactionModel("0 -> X, rate = k", initial={"X": 0}, observe={"cases": "X"})
    found = replace(posterior, model=model, draws={"k": posterior.draws["k"]}).to_arviz()
    assert list(found.observed_data.data_vars) == ["cases"]
    np.testing.assert_array_equal(found.observed_data["cases"], [1, np.nan, 3])


def test_groups_with_nothing_in_them_are_left_out(posterior):
    found = replace(posterior, data=None, sample_stats={}).to_arviz()
    assert list(found) == ["posterior"]


def test_names_that_xarray_reserves_are_changed(posterior):
    k = posterior.draws["k"]
    found = replace(posterior, draws={"draw": k, "draw_": 2 * k, "a/b": k}).to_arviz().posterior
    assert list(found.data_vars) == ["draw__", "draw_", "a_b"]
    assert np.array_equal(found["draw_"], 2 * k)


def test_simulation_as_a_dataset_of_complete_paths(simulation):
    found = simulation.to_xarray()
    assert list(found["path"]) == [0, 2, 3]
    assert found["X"].sel(path=2, time="2024-02-01") == 8
    assert np.array_equal(found["X observed"], PATHS[[0, 2, 3]] + 0.5)
    assert found["v"].dims == ("path", "time", "v_dim_0")


def test_a_simulations_summary_is_of_its_complete_paths(simulation):
    table = simulation.summary(0.5)
    assert list(table.index.unique("name")) == ["X", "v[0]", "v[1]", "X observed"]
    assert table.loc["X"].index.equals(DATES)
    # The complete paths start at 0, 6 and 9.
    expected = {"mean": 5, "sd": 21**0.5, "25%": 3, "50%": 6, "75%": 7.5}
    assert table.loc["X"].iloc[0].to_dict() == pytest.approx(expected)
    with pytest.raises(ssm.ModelError, match="none to summarise"):
        replace(simulation, complete=np.zeros(4, bool)).summary()


def test_filtered_as_a_dataset(filtered):
    found, frame = filtered.to_xarray(), filtered.to_frame()
    for name in ("loglik", "ess", "X mean", "X sd", "<y> width"):
        assert found[name].to_series().equals(frame[name])
    assert np.array_equal(found["X quantiles"].sel(level=0.9), frame["X 90%"])
    assert np.array_equal(found["X paths"], PATHS)
    assert found["v quantiles"].dims == ("level", "time", "v_dim_0")
    assert set(replace(filtered, paths={}, levels=()).to_xarray().dims) == {"time", "v_dim_0"}


def test_results_show_as_tables_in_a_notebook(simulation, filtered):
    shown = simulation._repr_html_()
    assert all(part in shown for part in ("3 complete", "2024-01-31", "v[1]", "<td>6.5</td>"))
    assert "No path" in replace(simulation, complete=np.zeros(4, bool))._repr_html_()
    shown = filtered._repr_html_()
    assert all(part in shown for part in ("-3.000 (approximate)", "X mean", "&lt;y&gt; width"))


@pytest.mark.parametrize("library", ["arviz", "xarray"])
def test_a_missing_library_gives_its_pip_command(posterior, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"Run: pip install {library}$"):
        getattr(posterior, f"to_{library}")()


def test_a_broken_library_keeps_its_own_error(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("import absent_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match="absent_dependency"):
        require("broken", "This")
