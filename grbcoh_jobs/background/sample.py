"""The part of a bank that the noise fits and the floor filter with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.background import tail_fit
from grbcoh_jobs.bank.templates import by_id
from grbcoh_jobs.search.filtering import stored_groups
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.settings import SearchSettings

# Up to this size the floor takes a few seconds with the whole bank.
LARGEST_WHOLE = 30_000


@dataclass(frozen=True)
class BankSample:
    """``bank`` is all of a small one, and else the ``fitted`` templates. ``classes`` are the whole bank's, by id."""

    bank: GroupedBank
    fitted: np.ndarray
    classes: np.ndarray
    test_templates: np.ndarray
    is_whole: bool

    @classmethod
    def of(cls, bank: GroupedBank, test_templates: np.ndarray, largest_whole: float = LARGEST_WHOLE) -> BankSample:
        classes, is_whole = tail_fit.template_classes(bank), len(bank.templates) <= largest_whole
        fitted = np.concatenate([tail_fit.class_sample(bank.templates[classes == n]) for n in range(tail_fit.CLASSES)])
        return cls(
            bank if is_whole else bank.only(fitted), fitted, by_id(bank.templates, classes), test_templates, is_whole
        )

    def as_arrays(self) -> dict[str, np.ndarray]:
        return stored_groups.as_arrays(self.bank) | {name: each for name, each in vars(self).items() if name != "bank"}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, np.ndarray], settings: SearchSettings) -> BankSample:
        bank = stored_groups.joined_groups([stored], settings)
        return cls(bank, stored["fitted"], stored["classes"], stored["test_templates"], bool(stored["is_whole"]))
