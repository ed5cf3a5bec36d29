"""What the threshold answers so far say about S(t), the share of clients above t."""

from dataclasses import dataclass, replace

import numpy as np

from protocol.estimators.answers import Answers, Floats
from protocol.estimators.setting import Setting
from protocol.estimators.targets import Target, Window

# The best of several pooled bounds is reported, so each is stricter than a lone 95% bound.
_BOUND_Z = 2.6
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

    @classmethod
    def blank(cls, setting: Setting, target: Target) -> "Sketch":
        """Return the sketch of a target that nobody has been asked about."""
        return cls(setting, target, *np.zeros((4, 0)))

    def __len__(self) -> int:
        return len(self.reports)

    @property
    def middles(self) -> Floats:
        """Where each band is taken to lie."""
        return (self.first + self.last) / 2

    def including(self, first: Floats, last: Floats, answers: Answers) -> "Sketch":
        """Add the bands that have reports."""
        old = np.stack([self.first, self.last, self.reports, self.ones])
        new = np.stack([first, last, answers.reports, answers.ones])[:, answers.reports > 0]
        rows = np.concatenate([old, new], axis=1)
        rows = rows[:, np.lexsort((rows[0], rows[0] + rows[1]))]
        if not rows.size:
            return self
        starts = np.flatnonzero(np.r_[True, (rows[:2, 1:] != rows[:2, :-1]).any(axis=0)])
        reports, ones = np.add.reduceat(rows[2:], starts, axis=1)
        return replace(
            self, first=rows[0, starts], last=rows[1, starts], reports=reports, ones=ones
        )

    def survival(self) -> Floats:
        """Return the closest values of S at the middles that never rise."""
        rates = falling_fit(self.ones / self.reports, self.reports)
        return np.clip(0.5 + (rates - 0.5) / self.setting.signal, 0, 1)

    def window(self, low: int, high: int) -> Window:
        """Bound the shares beyond low and high. As S falls, any band inside them bounds it."""
        under, over = self.last <= high, self.first >= low - 1
        signal = self.setting.signal
        below = _pooled_bound(self.reports[over], (self.reports - self.ones)[over], signal)
        above = _pooled_bound(self.reports[under][::-1], self.ones[under][::-1], signal)
        past_low, past_high = self.last < low, self.first >= high
        zeros = self.reports - self.ones
        found_below = self._found(self.reports[past_low][::-1], zeros[past_low][::-1])
        found_above = self._found(self.reports[past_high], self.ones[past_high])
        return Window(low, high, below, above, min(found_below, below), min(found_above, above))

    def _found(self, reports: Floats, ones: Floats) -> float:
        """Measure the share beyond a cap, from the bands past it, nearest first. 0 if unsure."""
        setting = self.setting
        reports, ones = reports.cumsum(), ones.cumsum()
        evidence = surprise(reports, np.maximum(ones - setting.bits, 0), setting.empty_rate)
        if evidence.max(initial=0) < _EVIDENCE_OF_A_SHARE:
            return 0.0
        best = np.argmax(evidence)
        return float(0.5 + (ones[best] / reports[best] - 0.5) / setting.signal)


def _pooled_bound(reports: Floats, ones: Floats, signal: float) -> float:
    return least_bound(reports.cumsum(), ones.cumsum(), signal)


def least_bound(reports: Floats, ones: Floats, signal: float) -> float:
    """Return the lowest of Wilson's upper bounds on the true shares behind these counts."""
    square = _BOUND_Z**2
    spread = np.sqrt(ones * (reports - ones) / np.maximum(reports, 1) + square / 4)
    rate = float(((ones + square / 2 + _BOUND_Z * spread) / (reports + square)).min(initial=1))
    # Under noise a lucky count can put the bound below zero, which no sample could justify.
    floor = square / (float(reports.max(initial=0)) + square)
    return min(max(0.5 + (rate - 0.5) / signal, floor), 1.0)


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


def surprise(reports: Floats, ones: Floats, rate: float) -> Floats:
    """Return the log likelihood ratio against `rate`, negative where fewer ones were seen."""
    seen = np.clip(ones / reports, 1e-300, 1 - 1e-16)
    ratio = ones * np.log(seen / rate) + (reports - ones) * np.log((1 - seen) / (1 - rate))
    return np.where(seen > rate, ratio, -ratio)
