import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxssm as ssm
from jaxssm.__main__ import main
from jaxssm.inference.shared.problem import Problem

STUDIES = [
    ("abakaliki", {}, 76),
    ("immigration_death", {}, 50),
    ("lotka_volterra", {}, 16),
    ("autoregulation", {"variant": "d2"}, 100),
    ("seitl", {"stages": 2}, 59),
    ("season", {}, 140),
    ("sir_large", {}, None),
    ("lotka_volterra", {"noise": "cauchy", "prey_only": True}, 16),
    ("autoregulation", {"variant": "cauchy"}, 237),
]


@pytest.mark.parametrize(("name", "options", "rows"), STUDIES)
def test_a_study_is_ready_to_fit_and_takes_a_users_csv(name, options, rows, tmp_path):
    make = getattr(ssm.studies, name)
    study = make(**options)
    assert len(study.data) == rows if rows else len(study.data) > 200
    assert set(Problem(study.model, study.data, study.priors).process.parameters) == set(
        study.params
    )
    study.data[:5].to_frame().to_csv(tmp_path / "own.csv")
    own = make(tmp_path / "own.csv", **options).data
    np.testing.assert_allclose(own.to_frame(), study.data[:5].to_frame())


@pytest.mark.parametrize(
    ("name", "options", "digest"),
    [
        ("sir_large", {}, "4b77f7250f41"),
        ("seitl", {"stages": 1}, "9938e3d0ceec"),
        ("seitl", {"stages": 2}, "c2d176ef102e"),
        ("seitl", {"stages": 4}, "9293de0f3475"),
        ("lotka_volterra", {}, "f02486c06083"),
        ("lotka_volterra", {"noise": "cauchy"}, "7d0eacd02810"),
        ("lotka_volterra", {"prey_only": True}, "6c9720d6fee2"),
        ("autoregulation", {"variant": "gaussian"}, "72dbf733bd6d"),
        ("autoregulation", {"variant": "cauchy"}, "07dea1d129ce"),
    ],
)
def test_a_study_keeps_the_data_of_the_first_release(name, options, digest):
    data = getattr(ssm.studies, name)(**options).data
    table = np.stack([data.times, *(data[column] for column in data.columns)])
    assert hashlib.sha256(table.tobytes()).hexdigest().startswith(digest)


def test_the_command_prints_a_summary_and_saves_a_plot(tmp_path, capsys):
    (tmp_path / "own.csv").write_text("day,remaining\n1,119\n2,119\n3,118\n")
    main(
        [
            "abakaliki",
            "--data",
            str(tmp_path / "own.csv"),
            "--draws",
            "200",
            "--plot",
            str(tmp_path / "fit.png"),
        ]
    )
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("beta", "gamma", "97.5%", "log evidence"))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.thorough
def test_the_command_keeps_compiled_code_unless_told_not_to(tmp_path):
    own = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    # NumPyro orders a law's arguments by their hashes, so the priors' small kernel has variants.
    own["PYTHONHASHSEED"] = "0"
    command = [sys.executable, "-m", "jaxssm", "abakaliki", "--data", tmp_path / "own.csv"]
    (tmp_path / "own.csv").write_text("day,remaining\n1,119\n")

    def run(*options):
        plot = ["--draws", "40", "--plot", tmp_path / "fit.png", *options]
        subprocess.run([*command, *plot], env=own | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)
        return set(tmp_path.glob("jaxssm/*/*"))

    assert not run("--no-cache")
    assert (kept := run())
    assert run() == kept


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--data", "missing.csv"], "missing.csv"),
        (["--plot", "missing/fit.png"], "cannot write"),
        (["--stages", "2"], "does not take --stages"),
        (["--draws", "1"], "draws must be"),
    ],
)
def test_the_command_refuses_bad_arguments_without_a_traceback(
    arguments, message, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stopped:
        main(["abakaliki", *arguments])
    assert message in f"{stopped.value.code} {capsys.readouterr().err}"
