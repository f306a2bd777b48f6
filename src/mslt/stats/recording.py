"""How true states give the records of visits: misclassification, sets, and the first state."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from mslt.arrays import Bools, Floats, Ints

NO_RECORD = -1
SETTLED, MOST_ROUNDS = 1e-11, 20_000


def record_numbers(codes: Ints, size: int, may_be_wrong: Bools, is_first: Bools | bool) -> Ints:
    """Return the records of some visits, given their codes among `size`."""
    return codes + size * (may_be_wrong + 2 * np.asarray(is_first))


@dataclass(frozen=True)
class Recording:
    """K codes for T states, of which S are living, and S + 1 distributions over the living.

    Distribution `i` is that of the state recorded when the true one is `i`, and the last is that of
    the true state at a first visit. Each free probability has one of H parameters: its log odds
    against the distribution's reference.

    A *record* is a code's number, plus K if it may be wrong, plus 2 K if the true state behind it
    is drawn from the last distribution.

    Attributes
    ----------
    members : (K, T)
        The states that each code stands for. The first T codes are the states themselves.
    fixed : (S + 1, S)
        The probabilities that are given; 0 for the free ones and the references.
    free : (S + 1, S)
    reference : (S + 1,)
    first_terms
        How many covariates, Z, shift each free log odds of the last distribution. Their
        coefficients are the last of the H parameters, state by state.
    """

    members: Bools
    fixed: Floats
    free: Bools
    reference: Ints
    first_terms: int = 0

    @classmethod
    def exact(cls, living: int, states: int) -> "Recording":
        fixed = np.zeros((living + 1, living))
        return cls(np.eye(states, dtype=bool), fixed, fixed > 0, np.arange(living + 1) % living)

    @cached_property
    def size(self) -> int:
        return int(self.free.sum() + self.free[-1].sum() * self.first_terms)

    @property
    def living(self) -> int:
        return self.fixed.shape[1]

    @property
    def misclassifies(self) -> bool:
        return bool(self.free[:-1].any() or self.fixed[:-1].any())

    def probabilities(self, log_odds: Floats) -> Floats:
        """Turn parameters (..., H) into the distributions (..., S + 1, S)."""
        return self.fixed + self._rest * self._shares(log_odds)

    def slopes(self, log_odds: Floats) -> Floats:
        """Return the derivatives (H, S + 1, S) of `probabilities` at parameters (H,)."""
        shares, (rows, columns) = self._shares(log_odds), np.nonzero(self.free)
        slopes = np.zeros((self.size, *shares.shape))
        amounts = (self._rest * shares)[rows, columns, None]
        slopes[np.arange(len(rows)), rows] = amounts * (np.eye(self.living)[columns] - shares[rows])
        return slopes

    def given_state(self, log_odds: Floats) -> Floats:
        """Return (..., 2 K, S): the probability of each later record, given the true state."""
        wrong = self._living_members @ self.probabilities(log_odds)[..., :-1, :].swapaxes(-1, -2)
        return np.concatenate([np.broadcast_to(self._living_members, wrong.shape), wrong], axis=-2)

    def factors(self, log_odds: Floats) -> tuple[Floats, Floats]:
        """Return each record's factor (4 K, S) for each true state, and the derivatives (4 K, S, H)
        of their logarithms."""
        return self._factors(log_odds) if self.size else self._fixed_factors

    def tilts(self, log_odds: Floats, rows: Floats) -> Floats:
        """Return (..., S): how many times as likely `rows` (..., Z) make each first state."""
        logs = np.zeros((*rows.shape[:-1], self.living))
        logs[..., self.free[-1]] = rows @ log_odds[self.free.sum() :].reshape(-1, rows.shape[-1]).T
        odds = np.exp(np.clip(logs, -300.0, 300.0))
        return odds / (odds @ self.probabilities(log_odds)[-1])[..., None]

    def add_tilts(self, scores: Floats, log_odds: Floats, rows: Floats, weights: Floats) -> None:
        """Complete paths' weighted `scores` (..., H), which so far ignore their `rows` (..., Z)."""
        free, count = self.free[-1], self.free.sum()
        shifts = self.probabilities(log_odds)[-1] * (self.tilts(log_odds, rows) - 1)
        of_first = scores[..., count - free.sum() : count]
        of_first -= weights[..., None] * shifts[..., free]
        scores[..., count:] = (of_first[..., None] * rows[..., None, :]).reshape(*weights.shape, -1)

    def true_shares(
        self, recorded: Floats, log_odds: Floats, start: Floats | float = 1.0
    ) -> Floats:
        """Return the shares (G, D, S) of true states that make those of later records most likely.

        `recorded` is (G, D, up to 2 K), and `log_odds` (D, H). EM steps lead there from `start`.
        """
        used = np.flatnonzero(recorded.any(axis=(0, 1)))
        given, amounts = (
            self.given_state(log_odds)[:, used],
            recorded[..., used].reshape(-1, len(used)),
        )
        shares, moving = np.ones((len(amounts), self.living)) * start, np.arange(len(amounts))
        for _ in range(MOST_ROUNDS):
            old, own = shares[moving], given[moving % len(given)]
            expected = np.maximum(np.einsum("nks,ns->nk", own, old), 1e-300)
            shares[moving] = new = old * np.einsum("nk,nks->ns", amounts[moving] / expected, own)
            if not len(moving := moving[np.abs(new - old).max(axis=1) > SETTLED]):
                break
        # A share that runs to zero never quite arrives.
        shares[shares < 1e3 * SETTLED] = 0.0
        return (shares / shares.sum(axis=1, keepdims=True)).reshape(*recorded.shape[:2], -1)

    def record(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Recording":
        return cls(**{each.name: record[each.name] for each in fields(cls) if each.name in record})

    @cached_property
    def _living_members(self) -> Floats:
        return self.members[:, : self.living].astype(float)

    @cached_property
    def _rest(self) -> Floats:
        return 1 - self.fixed.sum(axis=1, keepdims=True)

    @cached_property
    def _fixed_factors(self) -> tuple[Floats, Floats]:
        return self._factors(np.zeros(0))

    def _shares(self, log_odds: Floats) -> Floats:
        odds = np.zeros((*log_odds.shape[:-1], *self.free.shape))
        odds[..., self.free] = np.exp(np.clip(log_odds[..., : self.free.sum()], -300.0, 300.0))
        odds[..., np.arange(len(self.reference)), self.reference] = 1.0
        return odds / odds.sum(axis=-1, keepdims=True)

    def _factors(self, log_odds: Floats) -> tuple[Floats, Floats]:
        later, first = self.given_state(log_odds), self.probabilities(log_odds)[-1]
        slopes = self.slopes(log_odds)
        wrong = self._living_members @ slopes[:, :-1].swapaxes(1, 2)
        of_later = np.concatenate([np.zeros(wrong.shape), wrong], axis=1) / np.maximum(
            later, 1e-300
        )
        of_first = of_later + slopes[:, -1:] / np.maximum(first, 1e-300)
        logs = np.concatenate([of_later, of_first], axis=1).transpose(1, 2, 0)
        return np.vstack([later, later * first]), np.ascontiguousarray(logs)
