"""The lessons: their form, their claims, and their feedback on wrong answers.

Each lesson runs once, without a kernel. ``tests/check_site.py`` checks their rendered pages.
"""

import ast
import re
import warnings
from itertools import pairwise

import nbformat
import pytest

from tests.course.lessons import LESSON_NAMES, get_cell_role, read_lesson, run_cells

SOLUTION = re.compile(r"### BEGIN SOLUTION.*### END SOLUTION", re.S)
HIDDEN_TESTS = re.compile(r"### BEGIN HIDDEN TESTS.*### END HIDDEN TESTS", re.S)

# The likely mistakes in each exercise: a piece of the solution, what a student writes in its place,
# and words of the hint that the visible checks must then give.
MISTAKES = {
    "gain_information": [("noise**2", "noise", "variance"), ("np.sum", "np.mean", "not the mean")],
    "gain_interval": [
        ("1.96 * ", "", "68 %"),
        ("(shape @ z) / (shape @ shape)", "z.mean()", "weighted"),
    ],
    "rate_needed": [("1.96", "1", "1.96 standard"), (") ** 2 * 4", ") * 4", "four times")],
    "initial_slope": [("-60", "-1", "Hz"), ("2 * ratings", "ratings", "factor")],
    "shares": [("/ droops", "* droops", "smaller droop"), ("ratings * gains", "gains", "pu to MW")],
    "central_difference": [("2 * alpha", "alpha", "further apart")],
    "information_from_runs": [(" / step", "", "per step")],
    "error_from_nfim": [("information**", "nfim**", "takes the nFIM for F")],
    "smallest_alpha": [("C * noise", "noise", "C times"), ("min(", "max(", "largest")],
    "joint_errors": [("np.diag(np.linalg.inv(total))", "1 / np.diag(total)", "whole matrix")],
    "ratio_error": [("- 2 *", "+ 2 *", "product"), ("- 2 *", "- 0 *", "left out")],
    "best_signal": [("np.linalg.inv(matrices[signal])", "-matrices[signal]", "is known")],
    "corrected_error": [("np.sqrt", "", "variance")],
    "split_error": [("np.linalg.solve(J.T @ J, J.T @ e)", "J.T @ e / np.diag(J.T @ J)", "at once")],
    "profile_interval": [("3.84", "1.96", "squared"), ("np.inf if inside[-1] else ", "", "open")],
    "best_pair": [("np.linalg.solve(pair.T @ pair, pair.T @ r)", "(pair.T @ r)", "together")],
    "smallest_fault": [("np.sqrt", "", "square of the fault")],
    "winner": [("np.log(", "np.log10(", "natural"), ("np.log(samples)", "0", "charges")],
    "criterion_e": [(".min()", ".max()", "best-known")],
    "size_needed": [(".max()", ".min()", "worst parameter"), ("1.96", "1", "1.96 standard")],
    "best_day": [
        ("import combinations_with", "import combinations as combinations_with", "repeated")
    ],
    "combine": [("information**-0.5", "np.hypot(tau, error)", "not their variances")],
    "worth_measuring": [("key=variance_without", "key=lambda k: -abs(F[0, k])", "already pins")],
    "real_coverage": [("claimed / real", "real / claimed", "upside down")],
}


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in LESSON_NAMES],
)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def cells(name):
    return read_lesson(name).cells


@pytest.fixture(scope="module")
def variables(cells):
    """The variables of a student who has run the given cells, which assert the lesson's claims."""
    given_cells = [c for c in cells if get_cell_role(c) in ("parameters", "code", "sealed")]
    with warnings.catch_warnings():
        return run_cells(given_cells, 21)


def join_markdown(cells):
    return "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def list_exercises(cells):
    """Return each solution cell with the check that follows it."""
    return [(c, cells[k + 1]) for k, c in enumerate(cells) if get_cell_role(c) == "solution"]


def get_function_name(solution):
    return re.match(r"def (\w+)", solution.source)[1]


def run_answer(variables, answer, check):
    exec(f"{answer}\n{check}", dict(variables))


def test_each_lesson_links_to_the_next():
    assert [name[0] for name in LESSON_NAMES] == list("12345678")
    for name, next_name in pairwise(LESSON_NAMES):
        assert f"]({next_name}.ipynb)" in read_lesson(name).cells[-1].source


def test_lesson_has_every_section_in_order(cells):
    parts = ["# Lesson", "**The question.**", "**Prerequisites.**", "**Aims.**", "**Predict 1.**"]
    parts += ["## Exercises", "## Summary", "## Further reading"]
    positions = [join_markdown(cells).index(part) for part in parts]
    assert positions == sorted(positions)


def test_lesson_has_one_seed_and_no_outputs(name, cells):
    nbformat.validate(read_lesson(name))
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    assert [cell.source for cell in cells if get_cell_role(cell) == "parameters"] == ["seed = 0"]
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert not re.search(r"seed=\d|default_rng\((?!seed\))|np\.random\.(?!default_rng)", code)


def test_answers_and_sealed_cells_are_folded_and_off_the_slides(cells):
    for cell in cells:
        if get_cell_role(cell) in ("answer", "sealed"):
            assert cell.metadata["jupyter"]["source_hidden"]
        slide_type = cell.metadata["slideshow"]["slide_type"]
        assert slide_type in ("slide", "subslide", "fragment", "notes", "skip")
        assert slide_type == "skip" or get_cell_role(cell) in ("markdown", "code")
    assert cells[0].metadata["slideshow"]["slide_type"] == "slide"


def test_exercises_follow_nbgrader_conventions(name, cells):
    nbgrader = pytest.importorskip("nbgrader.nbgraderformat")
    nbgrader.MetadataValidator().validate_nb(read_lesson(name))
    assert 2 <= len(list_exercises(cells)) <= 4
    for solution, check in list_exercises(cells):
        entry = check.metadata["nbgrader"]
        assert SOLUTION.search(solution.source) and HIDDEN_TESTS.search(check.source)
        assert entry["locked"] and entry["grade_id"].startswith(f"lesson{name[0]}_")
        assert f"({entry['points']:g} points)" in cells[cells.index(solution) - 1].source


def test_hint_is_given_only_for_a_result_that_matches_its_mistake(cells):
    """An assertion either excludes one known wrong result, or only says what was expected."""
    for _, check in list_exercises(cells):
        for node in ast.walk(ast.parse(check.source)):
            if isinstance(node, ast.Assert):
                is_match = re.match(r"not np\.(is|all)close|actual != ", ast.unparse(node.test))
                is_neutral = re.match(r"f?['\"]Expected ", ast.unparse(node.msg))
                assert is_match or is_neutral, ast.unparse(node)


@pytest.mark.slow
def test_each_exercise_passes_alone_and_fails_unsolved(cells, variables):
    for solution, check in list_exercises(cells):
        run_answer(variables, solution.source, check.source)
        stub = SOLUTION.sub("raise NotImplementedError()", solution.source)
        with pytest.raises(NotImplementedError):
            run_answer(variables, stub, check.source)


@pytest.mark.slow
def test_visible_checks_name_a_known_mistake(cells, variables):
    for solution, check in list_exercises(cells):
        for right_code, wrong_code, hint in MISTAKES[get_function_name(solution)]:
            assert right_code in solution.source
            answer = solution.source.replace(right_code, wrong_code)
            with pytest.raises(AssertionError, match=re.escape(hint)):
                run_answer(variables, answer, HIDDEN_TESTS.sub("", check.source))


def distort(result, factor):
    """Return `result` with each number scaled, each index moved and each name changed."""
    if isinstance(result, tuple | list):
        return type(result)(distort(item, factor) for item in result)
    if isinstance(result, str):
        return f"not {result}"
    return result + 3 if isinstance(result, int) else factor * result


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.071, 0.83, 1.37, 23.0, -0.6])
def test_unforeseen_wrong_answer_gets_no_hint(cells, variables, factor):
    for solution, check in list_exercises(cells):
        function, scope = get_function_name(solution), dict(variables)
        exec(solution.source, scope)
        scope[function] = lambda *args, solve=scope[function]: distort(solve(*args), factor)
        with pytest.raises(AssertionError, match=r"^Expected "):
            exec(check.source, scope)
