"""What the threshold answers so far say about S(t), the share of clients above t."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from protocol.estimators.answers import Answers, Floats
from protocol.estimators.evidence import least_bound, surprise
from protocol.estimators.setting import Setting
from protocol.estimators.targets import Target, Window

# The log likelihood ratio, about three deviations, from which a share is called measured.
_EVIDENCE_OF_A_SHARE = 4.5


@dataclass(frozen=True, repr=False)
class Sketch:
    """Counts for bands of thresholds, first..last, in order. A point is a band of one."""

    setting: Setting
    target: Target
    first: Floats
    last: Floats
    reports: Floats
    ones: Floats
    tally_noise: Floats

    @classmethod
    def blank(cls, setting: Setting, target: Target) -> "Sketch":
        """Return the sketch of a target that nobody has been asked about."""
        return cls(setting, target, *np.zeros((5, 0)))

    def __len__(self) -> int:
        return len(self.reports)

    @property
    def middles(self) -> Floats:
        """Where each band is taken to lie."""
        return (self.first + self.last) / 2

    @property
    def noises(self) -> Floats:
        """The variance that noise adds to each unbiased answer, in each band."""
        return self.setting.noises(self.reports, self.tally_noise)

    def including(self, first: Floats, last: Floats, answers: Answers) -> "Sketch":
        """Add the bands that have reports."""
        old = np.stack([self.first, self.last, self.reports, self.ones, self.tally_noise])
        new = np.stack([first, last, answers.reports, answers.ones, answers.tally_noise])
        new = new[:, answers.reports > 0]
        rows = np.concatenate([old, new], axis=1)
        rows = rows[:, np.lexsort((rows[0], rows[0] + rows[1]))]
        if not rows.size:
            return self
        starts = np.flatnonzero(np.r_[True, (rows[:2, 1:] != rows[:2, :-1]).any(axis=0)])
        reports, ones, tally_noise = np.add.reduceat(rows[2:], starts, axis=1)
        return replace(
            self,
            first=rows[0, starts],
            last=rows[1, starts],
            reports=reports,
            ones=ones,
            tally_noise=tally_noise,
        )

    def survival(self) -> Floats:
        """Return the closest values of S at the middles that never rise."""
        rates = falling_fit(self.ones / self.reports, self.reports)
        return np.clip(0.5 + (rates - 0.5) / self.setting.signal, 0, 1)

    def window(self, low: int, high: int) -> Window:
        """Bound the shares beyond low and high. As S falls, any band inside them bounds it."""
        signal, zeros = self.setting.signal, self.reports - self.ones

        def pooled(
            ones: Floats, chosen: NDArray[np.bool_], step: int
        ) -> tuple[Floats, Floats, Floats]:
            places = np.flatnonzero(chosen)[::step]
            return (
                self.reports[places].cumsum(),
                ones[places].cumsum(),
                self.tally_noise[places].cumsum(),
            )

        below = least_bound(*pooled(zeros, self.first >= low - 1, 1), signal)
        above = least_bound(*pooled(self.ones, self.last <= high, -1), signal)
        found_below = self._found(*pooled(zeros, self.last < low, -1))
        found_above = self._found(*pooled(self.ones, self.first >= high, 1))
        return Window(low, high, below, above, min(found_below, below), min(found_above, above))

    def _found(self, reports: Floats, ones: Floats, tally_noise: Floats) -> float:
        """Measure the share beyond a cap, from growing pools of the bands past it. 0 if unsure."""
        setting = self.setting
        evidence = surprise(
            reports, np.maximum(ones - setting.bits, 0), tally_noise, setting.empty_rate
        )
        if evidence.max(initial=0) < _EVIDENCE_OF_A_SHARE:
            return 0.0
        best = np.argmax(evidence)
        return float(0.5 + (ones[best] / reports[best] - 0.5) / setting.signal)


def falling_fit(values: Floats, weights: Floats) -> Floats:
    """Return the weighted least-squares fit that never rises, by pooling adjacent violators."""
    means: list[float] = []
    masses: list[float] = []
    lengths: list[int] = []
    for mean, mass in zip(values.tolist(), weights.tolist(), strict=True):
        length = 1
        while means and means[-1] < mean:
            other = masses.pop()
            mean = (means.pop() * other + mean * mass) / (other + mass)
            mass, length = mass + other, length + lengths.pop()
        means.append(mean)
        masses.append(mass)
        lengths.append(length)
    return np.repeat(np.array(means, dtype=np.float64), lengths)
