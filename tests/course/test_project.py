import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.course.helpers import (
    create_course,
    decrypt_plant,
    read_feedback,
    read_students,
    run_course,
)
from tests.course.solutions import (
    GOOD_DESIGNS,
    MAX_POINTS,
    POOR_DESIGN,
    build_estimates,
    fit_recording,
    guess_estimates,
    simulate_class,
)
from toolkit.course import project, project_marking
from toolkit.errors import ErrorCode
from toolkit.studies.paths import get_bundled_directory

FORMATS = Path(__file__).parents[1] / "formats"
DESIGN = {"format": 1} | GOOD_DESIGNS[0].model_dump()


@pytest.mark.slow
def test_right_solutions_get_full_marks_although_some_intervals_miss():
    marks, coverage = simulate_class(fit_recording, 15)
    assert (marks == MAX_POINTS).all() and 0.85 < coverage < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "designs", "max_mean_points"),
    [
        (fit_recording, [POOR_DESIGN], 12),
        (partial(fit_recording, nuisance=False), GOOD_DESIGNS, 5),
        (partial(guess_estimates, relative_width=0.3), GOOD_DESIGNS, 1),
        (guess_estimates, GOOD_DESIGNS, 5),
    ],
    ids=["poor test", "data sheet taken as exact", "wide guess", "narrow guess"],
)
def test_wrong_solutions_get_few_marks(solve, designs, max_mean_points):
    assert simulate_class(solve, 2, designs)[0].mean() <= max_mean_points


@pytest.mark.parametrize(
    ("z_score", "std_count", "earned", "note"),
    [
        (3, 1.96, 10, "costs no marks"),
        (6, 1.96, 0, "over 5 standard errors"),
        (0, 0.4 * 1.96, 2.5, "too narrow.\n"),
        (0, 1, 4.1, "one standard error"),
        (0, 2.5 * 1.96, 5, "wider than it need be"),
    ],
)
def test_marks_follow_the_rules_in_the_notebook(z_score, std_count, earned, note):
    truth = np.array([project.DATA_SHEET[name] for name in project.GOALS])
    std = np.array([*project.standard_errors(GOOD_DESIGNS[0], project.DATA_SHEET).values()])
    marks = project_marking.mark_estimates(
        GOOD_DESIGNS[0], project.DATA_SHEET, build_estimates(truth + z_score * std, std_count * std)
    )
    assert all(mark.earned == earned and note in mark.note for mark in marks)


def test_uninformative_design_gets_no_marks():
    design = project.check_design(step="load", size=1e-300, duration=10, signals=["SM1.v"])
    marks = project_marking.mark_estimates(
        design, project.DATA_SHEET, guess_estimates(design, None, relative_width=0.3)
    )
    assert [mark.earned for mark in marks] == [0, 0, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(DESIGN | {"size": 15.1}), "(0, 15] MW"),
        (json.dumps(DESIGN | {"step": "voltage"}), "(0, 0.02] pu"),
        (json.dumps(DESIGN | {"size": float("nan")}), "size: Input should be a finite number"),
        (json.dumps(DESIGN | {"size": "3 * 5"}), "size: Input should be a valid number"),
        (json.dumps(DESIGN | {"duration": 1e9}), "duration"),
        (json.dumps(DESIGN | {"signals": ["SM1.pm"]}), "choose different signals"),
        (json.dumps(DESIGN | {"signals": ["SM1.v", "SM1.v"]}), "choose different signals"),
        (json.dumps(DESIGN | {"noise": 0}), "noise: Extra inputs"),
        (json.dumps(DESIGN | {"format": 2}), "Upgrade"),
        ("print(1)", "is not JSON"),
        ("[" * 100_000, "is not JSON"),
        ("[]", '"format"'),
    ],
    ids=range(12),
)
def test_invalid_design_is_refused_and_others_are_recorded(tmp_path, capsys, text, message):
    create_course(tmp_path, "Ada", "Ben")
    (tmp_path / "Ada" / "design.json").write_text(text, encoding="utf-8")
    project.write_design(POOR_DESIGN, tmp_path / "Ben")
    assert run_course(tmp_path, "--record") == 2
    assert message in capsys.readouterr().out
    assert read_students(tmp_path)["Ada"]["design"] is None
    assert [path.parent.name for path in tmp_path.rglob("recording.nc")] == ["Ben"]


def test_notebook_and_the_teachers_page_state_the_rules_that_are_applied():
    notebook = (get_bundled_directory("notebooks") / "lessons" / "project.ipynb").read_text("utf-8")
    page = (get_bundled_directory("docs") / "guides" / "teach-a-course.md").read_text("utf-8")
    rules = [
        f"{project_marking.MIN_WIDTH_RATIO} to {project_marking.MAX_WIDTH_RATIO} times",
        f"{project_marking.POINTS_PER_PARAMETER:g} marks",
    ]
    rules += [f"within {project_marking.MAX_Z_SCORE:g} standard errors"]
    assert not [rule for rule in rules if rule not in page or rule not in notebook]
    limits = [f"up to {size:g} {unit}" for size, unit in project.MAX_STEP_SIZES.values()]
    limits += [f"{np.format_float_positional(std)} " for std in project.NOISE_STDS.values()]
    limits += [f"{project.RECORDER_SAMPLE_COUNT:,} samples", f"within {100 * project.SPREAD:g} %"]
    assert not [limit for limit in limits if limit not in notebook]


def test_second_request_gets_the_first_recording(tmp_path):
    directory = create_course(tmp_path, "Ada") / "Ada"
    project.write_design(POOR_DESIGN, directory)
    assert run_course(tmp_path, "--record") == 0
    first = project.read_recording(directory)
    (directory / "recording.nc").unlink()
    project.write_design(GOOD_DESIGNS[0], directory)
    assert run_course(tmp_path, "--record") == 0
    second = project.read_recording(directory)
    assert second[0] == POOR_DESIGN and second[1].equals(first[1])


@pytest.mark.parametrize("low", [float("-inf"), 30, "x"])
def test_estimates_that_cannot_be_marked_are_named(tmp_path, low):
    answer = {name: {"estimate": 20, "low": low, "high": 21} for name in project.GOALS}
    with assert_error(ErrorCode.INVALID_VALUE, "SM1.avr.K"):
        project.check_estimates(answer)
    directory = create_course(tmp_path, "Ada") / "Ada"
    project.write_design(POOR_DESIGN, directory)
    (directory / "estimates.json").write_text(
        json.dumps({"format": 1, "parameters": answer}), "utf-8"
    )
    assert run_course(tmp_path, "--record") == run_course(tmp_path, "--mark", "project") == 0
    page = read_feedback(tmp_path, "Ada", "project")
    assert "0 of 30" in page and "estimates.json: parameters.SM1.avr.K" in page
    assert "truth" not in page


@pytest.mark.parametrize("file_format", [1, 2])
def test_stored_course_is_marked_as_it_was(tmp_path, file_format):
    directory = create_course(tmp_path, "Ada") / "Ada"
    register = FORMATS / f"course-register-{file_format}.json"
    shutil.copy(register, tmp_path / "_teacher" / "register.json")
    shutil.copy(FORMATS / "course-design-1.json", directory / "design.json")
    shutil.copy(FORMATS / "course-estimates-1.json", directory / "estimates.json")
    assert run_course(tmp_path, "--record") == run_course(tmp_path, "--mark", "project") == 0
    students = read_students(tmp_path)
    assert students["Ada"]["marks"] == {"1_small": 5, "project": 30}
    assert students["Ben"]["design"]["step"] == "voltage"
    second = fit_recording(*project.read_recording(directory)).parameters["SM1.avr.K"].estimate
    submitted = json.loads((directory / "estimates.json").read_text("utf-8"))["parameters"]
    assert second == pytest.approx(submitted["SM1.avr.K"]["estimate"], rel=1e-5)


def test_format_1_register_is_encrypted_before_any_lesson_is_marked(tmp_path):
    path = create_course(tmp_path, "Ada") / "_teacher" / "register.json"
    shutil.copy(FORMATS / "course-register-1.json", path)
    old_students = read_students(tmp_path)
    assert run_course(tmp_path, "--mark", "1", passphrase="") == 2
    assert read_students(tmp_path) == old_students
    assert run_course(tmp_path, "--mark", "1") == 0
    for name, old in old_students.items():
        plant = decrypt_plant(tmp_path, name)
        assert (plant.true_values, plant.noise_seed) == (old["truth"], old["secret"])
        assert read_students(tmp_path)[name]["seed"] == old["seed"]
        for secret in [old["secret"], *old["truth"].values()]:
            assert str(secret)[:8] not in path.read_text("utf-8")


def test_missing_short_or_wrong_passphrase_changes_nothing(tmp_path):
    create_course(tmp_path, "Ada", "Ben")
    for name, bad_passphrases in {"Ada": ["", "short"], "Ben": ["another phrase"]}.items():
        project.write_design(POOR_DESIGN, tmp_path / name)
        students = read_students(tmp_path)
        for passphrase in bad_passphrases:
            assert run_course(tmp_path, "--record", passphrase=passphrase) == 2
        assert read_students(tmp_path) == students
        assert not (tmp_path / name / "recording.nc").exists()
        assert run_course(tmp_path, "--record") == 0
    assert decrypt_plant(tmp_path, "Ada") != decrypt_plant(tmp_path, "Ben")


def test_renamed_files_are_marked_and_only_the_terminal_shows_the_truth(tmp_path, capsys):
    directory = create_course(tmp_path, "Ada") / "Ada"
    project.write_design(POOR_DESIGN, directory).rename(directory / "design (1).json")
    assert run_course(tmp_path, "--record") == 0
    estimates = guess_estimates(POOR_DESIGN, None, relative_width=0.3)
    project.write_estimates(estimates, directory).rename(directory / "Estimates(2).json")
    assert run_course(tmp_path, "--mark", "project") == 0
    true_gain = f"{decrypt_plant(tmp_path, 'Ada').true_values['SM1.avr.K']:.5g}"
    assert true_gain in capsys.readouterr().out
    assert f" {true_gain}," not in read_feedback(tmp_path, "Ada", "project")


@pytest.mark.slow
def test_a_gross_initial_misfit_does_not_drive_a_fit_out_of_its_priors():
    """Far from the data sheet, there is a minimum where Td is 15 standard deviations off."""
    design, random = GOOD_DESIGNS[0], np.random.default_rng(0)
    for seed in range(10):
        plant = {name: random.normal(*prior) for name, prior in project.PRIORS.items()}
        plant |= dict(zip(project.GOALS, (25.9, 0.0458, 0.6), strict=True))
        recording = project.record(design, plant, seed)
        result = tk.fit(design.model, recording, project.DATA_SHEET, priors=project.PRIORS)
        assert tk.by_name(result["estimate"]) == pytest.approx(plant, rel=0.15)
