import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import SIGMAS
from small_runs import short_infer
from tiers import slow_or_thorough

import jaxssm as ssm

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text())
]
LONG_PAGES = {"after", "choosing", "panels", "recipes"}


@pytest.mark.parametrize(
    "page",
    slow_or_thorough(PAGES, lambda number: PAGES[number].stem not in LONG_PAGES),
    ids=lambda page: page.name,
)
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    mpl.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ssm, "infer", short_infer)
    names = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), names)
    assert names["ssm"] is ssm


def recipe(heading, **earlier):
    """The names that a recipe has defined by the time that it calls `infer`."""
    text = (ROOT / "docs" / "recipes.md").read_text()
    code = BLOCK.search(text, text.index(f"## {heading}"))[1]
    names = {"dist": dist, "np": np, "ssm": ssm, "weeks": np.arange(7, 106, 7), **earlier}
    exec(re.split(r"^.*ssm\.infer\(", code, flags=re.MULTILINE)[0], names)
    return SimpleNamespace(**names)


@pytest.mark.thorough
def test_the_recipe_for_a_drifting_rt_finds_one_in_flat_cases():
    given = recipe("A drifting Rt")
    # The 300 who are infectious at the start replace themselves with 420 infections a week. These
    # use up 3% of the susceptibles, so it is Rt that stays at 1, while R rises.
    flat = ssm.Data(given.weeks, {"cases": np.full(len(given.weeks), 0.3 * 420)})
    posterior = ssm.infer(0, given.drifting, flat, given.priors)
    rt = posterior.predict(1).summary().loc["Rt", "mean"]
    np.testing.assert_allclose(rt, 1, atol=0.02)


@pytest.mark.thorough
def test_the_recipe_for_weekdays_learns_their_effects():
    given = recipe("Weekday effects")
    summary = ssm.infer(0, given.weekdays, given.data, given.priors, ess=200).summary()
    effects = summary[summary.index.str.startswith("effect")]
    assert (abs(effects["mean"] - 7 * given.values["share"]) < SIGMAS * effects["sd"]).all()
    # The prior's sd is 0.41.
    assert (effects["sd"] < 0.1).all()


@pytest.mark.thorough
def test_the_recipe_for_nowcasting_finds_the_delays_and_the_complete_counts():
    given = recipe("Nowcasting from vintages", **vars(recipe("A drifting Rt")))
    np.testing.assert_allclose(given.complete, [0.6, 0.9, 1], atol=0.002)
    paths = ssm.infer(0, given.late, given.data, given.priors, ess=200).predict(1)
    # Only 293 of the last week's 489 cases have been reported.
    np.testing.assert_allclose(
        paths.observations["cases"].mean(axis=0)[-3:], given.counts[-3:], 0.07
    )


@pytest.mark.thorough
def test_the_recipe_for_a_renewal_equation_recovers_a_known_rt():
    given, generator = recipe("A renewal equation"), np.random.default_rng(0)
    generation, delay = (given.renewal.params[name] for name in ("generation", "delay"))
    weekly, past, cases = np.array([1.4, 1.4, 1.2, 0.8, 0.7, 0.9, 1.1, 1.1]), np.full(10, 300), []
    for r in np.repeat(weekly, 7):
        past = np.array([generator.poisson(r * generation @ past), *past[:-1]])
        cases.append(generator.negative_binomial(100, 100 / (100 + 0.4 * delay @ past)))
    data = ssm.Data(range(1, 57), {"cases": cases})
    posterior = ssm.infer(0, given.renewal, data, given.priors, ess=200)
    found = posterior.predict(1).summary().loc["R"][3::7]
    assert isinstance(posterior.filter, ssm.Twisted)
    assert (abs(found["mean"] - weekly) < SIGMAS * found["sd"]).all()
    # The prior's sd is at least 0.3.
    assert (found["sd"] < 0.1).all()


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: jaxssm\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(ssm.__all__)


def test_the_reference_shows_no_hooks_of_a_filter_or_a_simulator():
    hidden = re.findall(
        r"jaxssm\.(\w+)\n +options: {members: false}", (ROOT / "docs" / "api.md").read_text()
    )
    driven = [
        n for n in ssm.__all__ if any(hasattr(getattr(ssm, n), h) for h in ("step", "advance"))
    ]
    assert sorted(hidden) == sorted(driven)


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\(docs/(\w+\.md)", (ROOT / "README.md").read_text()))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")}
