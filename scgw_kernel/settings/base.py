"""What all input sections share: strict keys, forgiving letter case, and errors that name the key."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from scgw_kernel.errors import InputError


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("needs a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_no_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, BeforeValidator(_no_boolean), Field(ge=1)]


def unknown_key(key: str, known: Iterable[str]) -> str:
    known = list(known)
    near = difflib.get_close_matches(key, known, n=1, cutoff=0.6)
    advice = f"did you mean '{near[0]}'?" if near else f"the keys here are {', '.join(known)}"
    return f"unknown key '{key}'; {advice}"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _understand(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        values: dict[str, Any] = {}
        for spelling, value in given.items():
            key = str(spelling).strip().lower()
            if key not in cls.model_fields:
                raise ValueError(unknown_key(key, cls.model_fields))
            if key in values:
                raise ValueError(f"the key '{key}' is given twice, in different letter case; remove one")
            is_choice = get_origin(cls.model_fields[key].annotation) is Literal
            values[key] = value.strip().lower() if is_choice and isinstance(value, str) else value
        return cls._complete(values)

    @classmethod
    def _complete(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Fill in the defaults that depend on other keys."""
        return values


Model = TypeVar("Model", bound=BaseModel)


def parse(model: type[Model], values: Any, where: str = "") -> Model:
    """Validate `values`, or raise an `InputError` with one line for each key at fault, named from `where` down."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        lines = []
        for fault in error.errors():
            key = where + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
            message = fault["msg"].removeprefix("Value error, ")
            if fault["type"] not in ("value_error", "missing"):
                message += f", not {fault['input']!r}"
            lines.append(f"{key.lstrip('.')}: {message}" if key else message)
        raise InputError("\n".join(lines)) from None
