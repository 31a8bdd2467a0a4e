"""Reads one row's results. Nothing here ever sees two rows, so no ratio spans two runs."""

from dataclasses import dataclass
from statistics import median

from benchmarks.contenders import OURS
from benchmarks.definitions import BEST_PEER, Row

_FAR_BEHIND = 2


@dataclass(frozen=True)
class Measured:
    row: Row
    # The row's entry in results.json.
    entry: dict

    @property
    def contenders(self):
        return [one for one in self.row.contenders if one.label in self.entry["runs"]]

    def values(self, label, figure):
        return [run[figure.key] for run in self.entry["runs"].get(label, []) if figure.key in run]

    def median(self, label, figure):
        values = self.values(label, figure)
        return median(values) if values else None

    def best(self, contenders, figure):
        """The label of the best of these contenders, or None if none of them has figures."""
        labels = [one.label for one in contenders if self.values(one.label, figure)]
        choose = min if figure.lower_is_better else max
        return choose(labels, key=lambda label: self.median(label, figure), default=None)

    def is_far_behind(self, contender):
        """Whether this is a peer on which no target can rest, since another is over twice as good."""
        figure = self.row.figures[0]
        peers = [one for one in self.contenders if one.package is not OURS]
        if contender not in peers or contender.package.commit or not self.values(contender.label, figure):
            return False
        named = [
            self.rival(target) for target in self.row.targets if target.against == contender.package.name
        ]
        own = self.median(contender.label, figure)
        best = self.median(named[0] if named else self.best(peers, figure), figure)
        return own > best * _FAR_BEHIND if figure.lower_is_better else own * _FAR_BEHIND < best

    def rival(self, target):
        """The label of the contender that the target compares with."""
        if target.against == BEST_PEER:
            return self.best([one for one in self.contenders if one.package is not OURS], target.figure)
        runs_of_peer = [
            one for one in self.contenders if one.package is not OURS and one.package.name == target.against
        ]
        return self.best(runs_of_peer, target.figure) if runs_of_peer else target.against

    def reached(self, target):
        """The figure or the ratio that the target bounds, or None if a side was not measured."""
        own = self.median(target.of, target.figure)
        if own is None or target.against is None:
            return own
        other = self.median(self.rival(target), target.figure)
        return own / other if other else None

    def outcome(self, target):
        reached = self.reached(target)
        if reached is None:
            return "not measured"
        met = reached <= target.bound if target.figure.lower_is_better else reached >= target.bound
        if met:
            return "met"
        return "within the noise" if target.expects_a_tie and self._rounds_overlap(target) else "missed"

    def _rounds_overlap(self, target):
        own, other = (self.values(label, target.figure) for label in (target.of, self.rival(target)))
        return min(own) <= max(other) and min(other) <= max(own)


def rounded(value):
    """Three significant digits, which is more than a rerun repeats."""
    value = float(f"{value:.3g}")
    return f"{value:,.0f}" if value >= 100 else f"{value:g}"
