"""The output of marking: a page for each student and notebook, and the table of marks."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from toolkit.course.register import Student


@dataclass(frozen=True)
class Mark:
    """The points that an exercise `earned`, out of `points`, with the reason and the answer.

    `earned` is None for an answer in words, which the teacher marks by hand.
    """

    exercise: str
    earned: float | None
    points: float
    note: str
    answer: str = ""


def sum_earned_points(marks: Sequence[Mark]) -> float:
    """Return the points earned, without those that are left to the teacher."""
    return round(sum(mark.earned or 0 for mark in marks), 6)


def render_feedback_page(student: str, notebook: str, marks: Sequence[Mark]) -> str:
    """Return a student's feedback on one notebook, as HTML."""
    template = Path(__file__).with_name("feedback.html.j2").read_text("utf-8")
    return jinja2.Template(template, autoescape=True).render(
        student=student,
        notebook=notebook,
        marks=marks,
        earned=sum_earned_points(marks),
        points=sum(mark.points for mark in marks),
    )


def render_marks_table(students: Mapping[str, Student], max_points: Mapping[str, float]) -> str:
    """Return CSV text with a row for each student. A notebook not yet marked has an empty cell."""
    text = io.StringIO()
    text.write("\ufeff")  # without the byte-order mark, Excel garbles accents
    writer = csv.writer(text)
    headings = [f"marks in {name} (of {points:g})" for name, points in max_points.items()]
    writer.writerow(["student", *headings, f"total (of {sum(max_points.values()):g})"])
    for name, student in students.items():
        marks = [student.marks.get(notebook) for notebook in max_points]
        cells = ["" if mark is None else f"{mark:g}" for mark in marks]
        writer.writerow([name, *cells, f"{sum(mark or 0 for mark in marks):g}"])
    return text.getvalue()
