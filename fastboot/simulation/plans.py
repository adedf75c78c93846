"""What every plan has. A plan says how each run's sample is drawn from the population."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from fastboot import checks, limits
from fastboot.engine.batch import Adjustment, Batch
from fastboot.errors import InputError
from fastboot.frozen import Value
from fastboot.simulation.sampler import Sampler

Size = int | float | Mapping[Any, int]


def _count(argument: str, value: Any) -> int:
    limits.ROWS.check(checks.integer(argument, value, 1))
    return int(value)


def sample_size(argument: str, value: Any) -> Size:
    if isinstance(value, Mapping):
        return {label: _count(argument, n) for label, n in value.items()}
    if isinstance(value, Integral) or checks.positive(argument, value) > 1:
        return _count(argument, value)
    return float(value)


class Plan(Value, ABC):
    strata: tuple[str, ...]
    psu: tuple[str, ...]
    response: float | str | None
    adjust: tuple[Adjustment, ...]

    def __init__(self, strata: Any, psu: Any, response: Any, adjust: Any) -> None:
        if response is not None and not isinstance(response, str):
            response = checks.positive("response", response)
            if response > 1:
                raise InputError(
                    f"response must be a probability or a column of them, not {response}."
                )
        steps = () if adjust is None else checks.several(adjust)
        self._set(
            strata=checks.optional_names("strata", strata),
            psu=() if psu is None else (checks.name("psu", psu),),
            response=response,
            adjust=steps and checks.instances("adjust", steps, Adjustment, "[Rake(['a', 'b'])]"),
        )

    @abstractmethod
    def _sampler(self, populations: Batch, outcomes: Sequence[str], is_finite: bool) -> Sampler: ...

    @property
    def _column_names(self) -> list[str]:
        """The population's columns that it reads."""
        names = [
            *self.strata,
            *self.psu,
            *(name for each in self.adjust for name in each._column_names),
        ]
        return [*names, self.response] if isinstance(self.response, str) else names

    @property
    def _label_names(self) -> list[tuple[str, ...]]:
        """The columns, or crossed ones, whose levels it takes from the population."""
        names = [names for each in self.adjust for names in each._label_names]
        return [*names, self.strata] if self.strata else names

    @property
    def _most_runs(self) -> int | None:
        """How many samples it has, if it cannot draw more."""
        return None
