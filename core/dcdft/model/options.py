"""The types from which input options are declared. Values are in user units."""

import sys
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dcdft.base.units import parse_quantity


def quantity(dimension: str) -> BeforeValidator:
    def parse(value: Any) -> float:
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise ValueError("the number is too large. Correct it.")
        return parse_quantity(value, dimension)

    return BeforeValidator(parse)


def fold_case(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def three_times(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] * 3


Length = Annotated[float, quantity("length")]
PositiveLength = Annotated[float, Field(gt=0), quantity("length")]
Width = Annotated[float, Field(ge=0), quantity("length")]
Energy = Annotated[float, quantity("energy")]
PositiveEnergy = Annotated[float, Field(gt=0), quantity("energy")]
Time = Annotated[float, Field(gt=0), quantity("time")]
Temperature = Annotated[float, Field(ge=0), quantity("temperature")]
Pressure = Annotated[float, quantity("pressure")]
Duration = Annotated[float, Field(gt=0), quantity("duration")]
Vector = tuple[Length, Length, Length]
MOST = 10**18  # of anything that is counted: near the end of 64-bit integers
Count = Annotated[int, Field(gt=0, le=MOST)]
Size = Annotated[int, Field(gt=0, le=10**6)]  # of something that takes memory
Counts = tuple[Size, Size, Size]
AtomNumbers = list[Count | tuple[Count, Count]]  # from 1; a pair is a range
AnyCase = BeforeValidator(fold_case)


def option(default: Any, description: str, unit: str = "", **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"unit": unit}, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
