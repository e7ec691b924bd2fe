"""The teacher's register: each student's seed, encrypted plant, test design and marks.

Marking a lesson runs students' code, which can read any of the teacher's files. So the project's
plants are encrypted with a key that is derived from a passphrase, and stored nowhere.
"""

import base64
import hashlib
import random
import re
import secrets
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ClassVar, Self

from cryptography.fernet import Fernet, InvalidToken
from pydantic import Field, model_validator

from toolkit.course import project
from toolkit.course.storage import StoredModel, read_json, validate_model, write_model
from toolkit.errors import ErrorCode, InputError

MIN_PASSPHRASE_LENGTH = 8

_MAX_NAME_LENGTH = 60  # Windows limits a whole path to 260 characters
_NAME_PUNCTUATION = ".,-_'\N{RIGHT SINGLE QUOTATION MARK}\N{MIDDLE DOT}"
_WINDOWS_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)
_MAX_DATA_SHEET_Z_SCORE = 3.0  # keeps every plant stable
_SCRYPT_COST = 2**15  # about 0.1 s and 32 MB for each guess of the passphrase


class SecretPlant(StoredModel):
    """A student's plant in the final project."""

    true_values: dict[str, float] = Field(description="The values that differ from the data sheet.")
    noise_seed: int = Field(ge=0, description="The seed of the noise on the recording.")

    @model_validator(mode="after")
    def _check_parameter_names(self) -> Self:
        if set(self.true_values) != set(project.DATA_SHEET):
            raise ValueError(f"the plant must have {', '.join(project.DATA_SHEET)}")
        return self


class Student(StoredModel):
    """One entry of the register."""

    seed: int = Field(ge=0, description="The lessons' seed. The student's copy shows it.")
    encrypted_plant: str | None = Field(
        default=None, description="The `SecretPlant` as a Fernet token, once it has been drawn."
    )
    design: project.Design | None = Field(default=None, description="The test that was recorded.")
    marks: dict[str, float] = Field(default={}, description="The marks, by notebook.")


class Register(StoredModel):
    """The students by name, and the salt of the passphrase."""

    FORMAT: ClassVar[int] = 2

    salt: str = Field(default_factory=lambda: secrets.token_hex(16))
    students: dict[str, Student] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_student_names(self) -> Self:
        for name in self.students:
            normalize_student_name(name)
        return self

    @property
    def has_passphrase(self) -> bool:
        """Whether a passphrase has been chosen, which happens when the first plant is drawn."""
        return any(student.encrypted_plant for student in self.students.values())

    def enrol_students(self, names: Iterable[str]) -> None:
        """Add those of `names` who are new. No other entry changes."""
        for name in names:
            if name in self.students:
                continue
            for other_name in self.students:
                if other_name.casefold() == name.casefold():
                    raise InputError(
                        f"{name!r} and {other_name!r} would share one directory on Windows and "
                        "macOS. Spell them alike for one student, or add a surname for two.",
                        ErrorCode.DUPLICATE_NAME,
                    )
            last_seed = max((student.seed for student in self.students.values()), default=0)
            self.students[name] = Student(seed=last_seed + 1)


class PlantCipher:
    """Encrypts and decrypts the plants of `register`. It raises for a wrong `passphrase`."""

    def __init__(self, register: Register, passphrase: str) -> None:
        if not register.has_passphrase and len(passphrase) < MIN_PASSPHRASE_LENGTH:
            raise InputError(
                f"The passphrase must have at least {MIN_PASSPHRASE_LENGTH} characters.",
                ErrorCode.OUT_OF_RANGE,
            )
        key = hashlib.scrypt(
            unicodedata.normalize("NFC", passphrase).encode(),
            salt=register.salt.encode(),
            n=_SCRYPT_COST,
            r=8,
            p=1,
            maxmem=2**26,
            dklen=32,
        )
        self._fernet = Fernet(base64.urlsafe_b64encode(key))
        # A wrong passphrase must fail here, before it encrypts a new plant with a second key.
        for student in register.students.values():
            if student.encrypted_plant:
                self.decrypt_plant(student.encrypted_plant)

    def encrypt_plant(self, plant: SecretPlant) -> str:
        """Return `plant` as a Fernet token."""
        return self._fernet.encrypt(plant.model_dump_json().encode()).decode()

    def decrypt_plant(self, token: str) -> SecretPlant:
        """Return the plant in `token`."""
        try:
            return SecretPlant.model_validate_json(self._fernet.decrypt(token.encode()))
        except InvalidToken:
            raise InputError(
                "The passphrase does not decrypt the plants in register.json. Type it again. If it "
                "is right, the file is damaged: restore it from a backup."
            ) from None


def read_register(path: Path, request_cipher: Callable[[Register], PlantCipher]) -> Register:
    """Read a register. One of format 1 has its plants in plain text, and is rewritten encrypted."""
    file_format, content = read_json(path, Register.FORMAT)
    if file_format == Register.FORMAT:
        return validate_model(Register, content, str(path))

    old_register = validate_model(_RegisterFormat1, content, str(path))
    register, plants = Register(), {}
    for name, entry in old_register.students.items():
        fields = {"true_values": entry.pop("truth", None), "noise_seed": entry.pop("secret", None)}
        plants[name] = validate_model(SecretPlant, fields, f"{path}, {name}")
        student = validate_model(Student, entry, f"{path}, {name}")
        register.students[normalize_student_name(name)] = student
    if plants:
        cipher = request_cipher(register)
        for student, plant in zip(register.students.values(), plants.values(), strict=True):
            student.encrypted_plant = cipher.encrypt_plant(plant)
    write_model(path, register)
    return register


class _RegisterFormat1(StoredModel):
    students: dict[str, dict[str, Any]]


def draw_plant(generator: random.Random) -> SecretPlant:
    """Return a plant that differs from its data sheet within the project's stated limits."""
    values = {
        name: project.DATA_SHEET[name] * (1 + generator.uniform(-project.SPREAD, project.SPREAD))
        for name in project.GOALS
    }
    for name, (mean, std) in project.PRIORS.items():
        z_score = generator.normalvariate(0, 1)
        while abs(z_score) > _MAX_DATA_SHEET_Z_SCORE:
            z_score = generator.normalvariate(0, 1)
        values[name] = mean + std * z_score
    return SecretPlant(true_values=values, noise_seed=generator.getrandbits(128))


def normalize_student_name(name: str) -> str:
    """Return `name` in Unicode's composed form, or raise if it is not a safe directory name.

    A name starts with a letter, so a spreadsheet takes it for neither a formula nor a number.
    """
    name = unicodedata.normalize("NFC", name)
    if not name[:1].isalpha():
        remedy = "Start it with a letter, as in s0123456"
    elif not all(map(_is_name_character, name)):
        remedy = f"Use only letters, digits, spaces and the marks {' '.join(_NAME_PUNCTUATION)}"
    elif name[-1] in " .":
        remedy = "Windows drops a space or a full stop at the end, so leave that out"
    elif _WINDOWS_DEVICE_NAME.fullmatch(name):
        remedy = "Windows reserves it for a device, so add a surname after a hyphen"
    elif len(name) > _MAX_NAME_LENGTH:
        remedy = f"Shorten it to {_MAX_NAME_LENGTH} characters"
    else:
        return name
    raise InputError(f"{name!r} cannot be a student's name. {remedy}.")


def _is_name_character(character: str) -> bool:
    is_letter = unicodedata.category(character)[0] in "LM"  # M: vowels that are combining marks
    return is_letter or character in f"0123456789 {_NAME_PUNCTUATION}"
