"""The part of a bank that the noise fits filter with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.background import tail_fit
from grbcoh_jobs.bank.templates import by_id
from grbcoh_jobs.search.filtering import stored_groups
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.settings import SearchSettings


@dataclass(frozen=True)
class BankSample:
    """``classes`` are those of the whole bank, by id."""

    bank: GroupedBank
    classes: np.ndarray
    test_templates: np.ndarray

    @classmethod
    def of(cls, bank: GroupedBank, test_templates: np.ndarray) -> BankSample:
        classes = tail_fit.template_classes(bank)
        sample = np.concatenate([tail_fit.class_sample(bank.templates[classes == n]) for n in range(tail_fit.CLASSES)])
        return cls(bank.only(sample), by_id(bank.templates, classes), test_templates)

    def of_class(self, index: int) -> GroupedBank:
        return self.bank.only(self.bank.templates[self.classes[self.bank.templates["id"]] == index])

    def as_arrays(self) -> dict[str, np.ndarray]:
        return stored_groups.as_arrays(self.bank) | {name: each for name, each in vars(self).items() if name != "bank"}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, np.ndarray], settings: SearchSettings) -> BankSample:
        return cls(stored_groups.joined_groups([stored], settings), stored["classes"], stored["test_templates"])
