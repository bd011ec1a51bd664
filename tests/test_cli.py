"""The command line, and what every named study must do."""

import ast
import contextlib
import io
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from study_models import assert_same_bits

import fastest as fe
from fastest import recipes
from fastest.cli import main
from fastest.study.result import panels_of

NAMES = list(recipes.catalogue())


@pytest.fixture
def forbidden(monkeypatch):
    """Running a study fails the test."""
    monkeypatch.setattr(recipes.NamedStudy, "run", lambda *_: pytest.fail("the study ran"))


def test_list_gives_a_line_on_each_study():
    root = Path(fe.__file__).parents[1]
    output = subprocess.run([sys.executable, "-m", "fastest", "list"], capture_output=True, cwd=root, check=True)
    lines = [line.split() for line in output.stdout.decode().splitlines()]
    assert [words[0] for words in lines] == NAMES
    assert "tracking" in NAMES
    assert all(len(words) > 3 for words in lines)


@pytest.mark.parametrize("name", NAMES)
def test_every_named_study_prints_saves_and_plots(name, shared_kernels, tmp_path, capsys):
    out, plot = str(tmp_path / "study"), str(tmp_path / "study.png")
    assert main(["study", name, "--trajectories", "4e1", "--seed", "7", "--out", out, "--plot", plot]) == 0
    study = fe.Study.load(out)
    assert (study.trajectories, study.seed) == (40, 7)
    assert capsys.readouterr() == (f"{study}\n", "")
    assert all(np.isfinite(score.mse).all() for score in study.values())
    assert len(study.to_frame()) == sum(score.mse.size for score in study.values())
    assert matplotlib.image.imread(plot).std() > 0.05
    for case, panel in panels_of(study).items():
        shown = [panel.report.label(text) for text in (case, panel.report.parameter, *panel.scores)]
        assert "_" not in "".join(shown), "a label is an identifier: give the study `labels`"


def test_tracking_measures_what_theory_predicts():
    study = recipes.catalogue()["tracking"].run(20_000)
    for score in study.values():
        assert score.mse.shape == (100, 4)
        assert np.abs((score.mse - score.predicted) / score.stderr).max() < 5
        assert np.abs(score.nees - 4).max() < 5 * np.sqrt(8 / 20_000)
    assert study["predictor"].mse.mean() > study["filter"].mse.mean() > study["smoother"].mse.mean()
    assert_same_bits(study, recipes.catalogue()["tracking"].run(20_000))


@pytest.mark.parametrize("name", NAMES)
def test_the_source_of_a_study_stands_alone_on_public_names(name, capsys):
    assert main(["show", name]) == 0
    source, namespace = capsys.readouterr().out, {"__name__": "copy"}
    exec(source, namespace)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fastest"):
            assert ast.unparse(node) == "from fastest.recipes import named"
        assert not getattr(node, "attr", "").startswith("_")
    recipe = recipes.catalogue()[name].recipe
    assert namespace[recipe.__name__].__code__.co_code == recipe.__code__.co_code
    used = {node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)}
    assert used & recipe.__globals__.keys() <= namespace.keys()


def test_a_copy_of_a_study_gives_its_numbers_and_set_changes_its_parameters(tmp_path, capsys):
    main(["show", "white-noise"])
    exec(capsys.readouterr().out, namespace := {"__name__": "copy"})
    changes = ["--set", "noise=2,0.5", "--set", "lag=1"]
    assert main(["study", "white-noise", "--trajectories", "40", *changes, "--out", str(tmp_path / "study")]) == 0
    study, copy = fe.Study.load(tmp_path / "study"), namespace["white_noise"](40, noise=(2.0, 0.5), lag=1)
    np.testing.assert_array_equal(study["noise 2.0", "lag 1"].mse, copy["noise 2.0"]["lag 1"].mse)
    assert "changed: noise=(2.0, 0.5), lag=1" in capsys.readouterr().out


def test_a_value_that_the_model_refuses_is_reported(capsys):
    assert main(["study", "tracking", "--set", "noise=-1"]) == 1
    assert capsys.readouterr().err.startswith("fastest: R ")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["study", "trackin"], "tracking"),
        *[(["study", "tracking", "--trajectories", n], "whole number") for n in ("0", "2.5", "many", "nan", "1e999")],
        (["study", "tracking", "--seed", "-1"], "at least 0"),
    ],
)
def test_a_bad_command_gets_its_usage(forbidden, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "nowhere/study.npz"], "--out: cannot write nowhere/study.npz: there is no folder nowhere"),
        (["--set", "nois=2"], "no parameter 'nois'; it has steps=100, density=0.1, noise=1.0"),
        (["--set", "noise"], "--set takes name=value"),
        (["--set", "noise=nan"], "noise must be a finite number"),
        (["--set", "steps=2.5"], "steps must be a whole number"),
        (["--out", "."], "it is a folder"),
        (["--out", "x" * 300], "--out: cannot write"),
        (["--plot", "nowhere/study.png"], "--plot: cannot write"),
        (["--plot", "study.doc"], "--plot must end in one of"),
        (["--plot", "study.png", "--out", "./study.png"], "different files"),
        (["--scheduler", "nonsense://127.0.0.1"], "--scheduler: cannot reach"),
    ],
)
def test_what_cannot_work_is_reported_before_the_study_runs(forbidden, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    assert main(["study", "tracking", *options]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@given(st.sampled_from(["noise", "lag", "Noise", ""]), st.text("0123456789.,=-+e_ []()nafi", max_size=6))
def test_any_setting_reaches_the_study_in_its_own_type_or_is_refused_by_name(name, text):
    seen, errors = {}, io.StringIO()
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stderr(errors):
        patch.setattr(recipes.NamedStudy, "run", lambda *arguments: seen.update(arguments[-1]))
        status = main(["study", "white-noise", f"--set={name}={text}"])
    if status:
        assert errors.getvalue().startswith("fastest: --set")
        assert name in errors.getvalue()
    elif name == "lag":
        assert (type(seen[name]), seen[name]) == (int, float(text))
    else:
        assert all(type(value) is float and np.isfinite(value) for value in seen["noise"])


@pytest.mark.parametrize(
    ("option", "package", "extra"), [("--plot", "matplotlib", "plot"), ("--scheduler", "distributed", "dask")]
)
def test_a_missing_extra_is_reported_before_the_study_runs(
    forbidden, tmp_path, monkeypatch, capsys, option, package, extra
):
    monkeypatch.setitem(sys.modules, package, None)
    assert main(["study", "tracking", option, str(tmp_path / "study.png")]) == 1
    assert f"pip install 'fastest-estimation[{extra}]'" in capsys.readouterr().err


def test_ctrl_c_ends_the_command_quietly(ctrl_c, monkeypatch, capsys):
    monkeypatch.setattr(recipes.NamedStudy, "run", lambda *_: signal.raise_signal(signal.SIGINT))
    assert main(["study", "tracking"]) == 130
    assert capsys.readouterr().err == "fastest: interrupted\n"


def test_a_script_is_written_as_utf_8_whatever_the_encoding_of_the_console(monkeypatch):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252", newline="\n"))
    assert main(["show", "chaos"]) == 0
    assert not written.getvalue().isascii()
    assert written.getvalue().decode("utf-8") == recipes.catalogue()["chaos"].source() + "\n"
