"""HarmonicThompson with textbook Kalman filters and least squares, in float64."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import expit, softmax

from pmab_jax.policies.seasonal.constants import Constants

USUAL = Constants()
KINDS = [
    *itertools.product((0, 1), (USUAL.weak_season, USUAL.strong_season), [USUAL.noise]),
    (1, USUAL.strong_season, USUAL.quiet_noise),
]


def unit_and_variety(by_arm):
    seen = [np.array(x) for x in by_arm if len(x)]
    distinct_share = 1 - sum((np.diff(x) == 0).sum() for x in seen) / (
        sum(len(x) - 1 for x in seen) + 1
    )
    within = sum(((x - x.mean()) ** 2).sum() for x in seen)
    between = np.var([x.mean() for x in seen])
    return (within + between) / (sum(len(x) - 1 for x in seen) + 1) or 1.0, distinct_share


class Filter:
    def __init__(self, waves, drift, season, noise):
        self.frequencies, shares = np.reshape(waves, (-1, 2)).T
        self.prior = np.r_[10, [USUAL.drift * drift] * 2, season * shares, season * shares]
        self.mean, self.covariance, self.drift = 0 * self.prior, np.diag(self.prior), drift
        self.evidence = self.squares = self.pulls = 0.0
        self.noise, self.last = noise, None

    def terms(self, t):
        angles = 2 * np.pi * self.frequencies * t
        return np.r_[1, 1, 1, np.cos(angles), np.sin(angles)]

    def aged(self, t):
        age, waves = t - self.last, 2 * len(self.frequencies)
        fading = np.r_[
            1, np.exp(-age / USUAL.fast_fading), np.exp(-age / USUAL.slow_fading), np.ones(waves)
        ]
        gained = 1 - fading**2 + np.r_[0, 0, 0, np.full(waves, min(USUAL.wandering * age, 4))]
        move = np.diag(fading)
        added = np.diag(self.drift * self.prior * gained)
        return move @ self.mean, move @ self.covariance @ move + added

    def own_unit(self, unit, distinct_share):
        pooled = USUAL.pooled_pulls / distinct_share
        return (self.squares + pooled * unit) / (self.pulls + pooled)

    def learn(self, t, reward, unit, distinct_share, lowest, usual):
        is_new = self.last is None
        if is_new:
            self.last, self.mean[0] = t, reward
        (mean, covariance), x = self.aged(t), self.terms(t)
        loudness = np.clip((x @ mean - lowest) / (usual - lowest), 0, 4) if usual > lowest else 1
        noise = self.noise * (1 + self.drift * USUAL.proportional_noise * (loudness - 1))
        variance, error = x @ covariance @ x + noise, reward - x @ mean
        spread = np.sqrt(variance * self.own_unit(unit, distinct_share))
        gain = covariance @ x / variance
        self.mean, self.last = mean + gain * error, t
        self.covariance = covariance - np.outer(gain, x @ covariance)
        if not is_new:
            kept = 1 - distinct_share / USUAL.evidence_pulls
            self.evidence = kept * self.evidence + stats.norm.logpdf(error, scale=spread)
            self.squares = kept * self.squares + error**2 / variance
            self.pulls = kept * self.pulls + 1


class Search:
    def __init__(self, history, arms, distinct_share):
        self.ridge = USUAL.ridge / distinct_share
        steps, pulled, paid = np.array(history).T
        self.ages = [steps.max() - steps[pulled == k] for k in range(arms)]
        self.now, self.span = steps.max(), np.ptp(steps) + 1
        by_arm = (paid[pulled == k] for k in range(arms))
        self.rest = [stats.zscore(y) if y.std() else 0 * y for y in by_arm]

    def regress(self, frequency, redness=1):
        ridge = self.ridge * redness
        for ages, y in zip(self.ages, self.rest, strict=True):
            x = np.c_[np.cos(2 * np.pi * frequency * ages), np.sin(2 * np.pi * frequency * ages)]
            x -= x.mean(axis=0)
            gram = x.T @ x + ridge * np.eye(2)
            weights = np.linalg.solve(gram, x.T @ y)
            left = max(1 - weights @ x.T @ y / max(y @ y, 1e-20), 1e-4)
            yield (
                x,
                weights,
                -((len(y) - 1) / redness * np.log(left) + np.log(np.linalg.det(gram / ridge))) / 2,
            )

    def redness(self, frequency):
        pairs = [
            y[i : i + 2]
            for ages, y in zip(self.ages, self.rest, strict=True)
            for i in np.flatnonzero((np.diff(ages) == -1) & ((self.now - ages[1:]) % 32 > 0))
        ]
        before, now = np.reshape(pairs, (-1, 2)).T
        kept = max(2 * now @ before / (now @ now + before @ before + 1e-20), 0)
        kept *= len(pairs) / (len(pairs) + 10)
        ratio = (1 - kept**2) / abs(1 - kept * np.exp(2j * np.pi * frequency)) ** 2
        return max(ratio / USUAL.free_redness, 1)

    def margin(self, odds, frequency, is_whole):
        score = max(np.log((1 + np.exp(odds)) / 2).sum(), max(odds) - np.log(len(odds)))
        hurdle = np.log(min(self.span, 2 / frequency**2 if is_whole else np.inf))
        return score - hurdle if frequency * self.span >= 2 else -np.inf

    def strongest(self):
        grid = np.arange(257) / 512
        sums = (
            np.exp(2j * np.pi * np.outer(grid, ages)) @ y
            for ages, y in zip(self.ages, self.rest, strict=True)
        )
        power = np.array([abs(x) ** 2 / max(np.mean(abs(x) ** 2), 1e-20) for x in sums])

        def margin(j):
            redness = self.redness(grid[j])
            weight = np.array(list(map(len, self.ages))) / (2 * self.ridge * redness)
            odds = power[:, j] / redness * weight / (1 + weight) - np.log(1 + weight)
            return self.margin(odds, grid[j], any(j == round(512 / p) for p in range(2, 65)))

        return grid[max(range(1, 257), key=margin)]

    def refit(self, old):
        frequency, reach = old["f"], 0.25 / self.span
        self.take_out(old["values"], -1)
        terms, weights, odds = zip(*self.regress(frequency), strict=True)
        own = expit(np.array(odds))
        yes, no = (x.sum() - x + 0.1 for x in np.array([own, 1 - own]) * abs(2 * own - 1))
        chances = expit(np.array(odds) + np.log(yes / no))
        chances[chances <= USUAL.least_chance] = 0
        power = chances @ np.square(weights).sum(axis=1) / max(chances.sum(), 1e-30)
        weights = chances[:, None] * weights
        values = [x @ w for x, w in zip(terms, weights, strict=True)]
        turn = 2 * np.pi * frequency
        slope = np.concatenate(
            [
                2
                * np.pi
                * (ages - ages.mean())
                * (b * np.cos(turn * ages) - a * np.sin(turn * ages))
                for (a, b), ages in zip(weights, self.ages, strict=True)
            ]
        )
        self.take_out(values)
        left, steepness = np.concatenate(self.rest), slope @ slope + 1e-6
        refined = frequency + np.clip(slope @ left / steepness, -reach, reach)
        error = min(np.sqrt(np.mean(left**2) / steepness), reach)
        period = max(round(1 / refined), 2)
        is_whole = np.exp(-(((refined - 1 / period) / error) ** 2) / 2) > 10 * error * period**2
        refined = 1 / period if is_whole else refined
        redness = self.redness(refined)
        self.take_out(values, -1)
        reddened = np.array([fit[2] for fit in self.regress(frequency, redness)])
        self.take_out(values)
        facts = {"f": refined, "odds": odds, "chances": chances, "whole": is_whole, "error": error}
        margin = self.margin(reddened, refined, is_whole)
        return facts | {"shares": chances * power, "values": values, "margin": margin}

    def take_out(self, values, sign=1):
        self.rest = [y - sign * x for y, x in zip(self.rest, values, strict=True)]

    def run(self, known):
        """Each arm's waves, the frequencies to try first next time, and what is unexplained."""
        nothing = [0] * len(self.ages)
        fits = [self.refit({"f": f, "values": nothing}) for f in known]
        fits = list(map(self.refit, fits))
        for _ in range(4):
            fits.append(self.refit(self.refit({"f": self.strongest(), "values": nothing})))
            if fits[-1]["margin"] <= 0:
                break
        fits = [fit for fit in fits if fit["margin"] > 0]
        waves, unexplained = [], []
        for k in range(len(self.ages)):
            own = sorted(((x["shares"][k], x["f"]) for x in fits if x["shares"][k]), reverse=True)
            scale = own and max(x["chances"][k] for x in fits) / sum(share for share, _ in own)
            count = int(bool(own) and not any(x["whole"] and x["f"] == own[0][1] for x in fits))
            doubts = {x["f"]: USUAL.split * x["error"] for x in fits}
            split = [
                (f + side * min(doubts[f], USUAL.widest_split / self.span), s * scale / 2)
                for s, f in own[:count]
                for side in (-1, 1)
            ]
            waves.append(split + [(f, s * scale) for s, f in own[count:]])
            odds = max((x["odds"][k] for x in fits), default=-np.inf)
            unexplained.append(expit(np.log(self.span) - odds))
        best_first = sorted(fits, key=lambda x: -x["margin"])
        return waves, [x["f"] for x in best_first], unexplained


def harmonic_thompson(rewards, pulls, normals, waves=None):
    """The arm that it would choose at each step, had the earlier ones been `pulls`.

    `waves` lists (frequency, share); None learns them. It serves for up to 256 steps.
    """
    arms, history, choices = rewards.shape[1], [], []
    by_arm, known, review = [[] for _ in range(arms)], [], 32
    banks = [[Filter(waves or [], *kind) for kind in KINDS] for _ in range(arms)]
    unexplained, blends = np.full(arms, float(waves is None)), [None] * arms
    unit = distinct_share = 1.0

    def blend(k):
        others = [bank for bank in banks if bank is not banks[k]]
        theirs = sum(np.array([f.evidence for f in bank]) for bank in others)
        theirs = theirs / (1 + sum(bank[0].pulls for bank in others) / USUAL.shared_pulls)
        weights = softmax(USUAL.tempering * (np.array([f.evidence for f in banks[k]]) + theirs))
        doubts = weights * [f.own_unit(unit, distinct_share) / unit for f in banks[k]]
        doubts[1] += USUAL.unseen_phases * np.log(len(history) + 1)
        return weights, doubts

    def centre(k, t):
        mean = blends[k][0] @ [f.aged(t)[0] for f in banks[k]]
        return mean @ banks[k][0].terms(t) - USUAL.shared_drift * mean[1]

    def index(k, t):
        odd = np.multiply(unexplained, 1 - min(unexplained))
        spot_check = USUAL.spot_checks * odd[k] / max(odd.sum(), 1) / (t + 1)
        if stats.norm.sf(normals[t, k]) < spot_check:
            return np.inf
        x, n = banks[k][0].terms(t), len(by_arm[k])
        variance = blends[k][1] @ [x @ f.aged(t)[1] @ x for f in banks[k]]
        gap = max(centre(j, t) for j in range(arms) if by_arm[j]) - centre(k, t)
        counts = [max(len(x), 1) for x in by_arm]
        drifting = np.average([x[0][2:].sum() if x else 0 for x in blends], weights=counts)
        unfound = USUAL.unfound_waves * unexplained[k] * (1 - drifting)
        idle, rarity = (t - banks[k][0].last) / (t + 1), 1 / distinct_share - 1
        luck = USUAL.bad_luck * np.log(t + 1) * max(idle, 1 - 2 * distinct_share, 1 - drifting)
        fading = distinct_share / (1 + (n * distinct_share / USUAL.search_pulls) ** 4)
        unseen = unexplained[k] if waves is None else 1 - drifting
        hidden = USUAL.hidden_season * (unseen * variance + unfound)
        variance += (
            2 * np.log(t + 1) * max(1 - 2 * distinct_share, 0) * rarity * variance**2
            + luck * (1 + rarity / n) / n
            + hidden * gap**2 / unit * (t + 1) / arms / n**3
            + USUAL.comeback * drifting * idle * (n / sum(counts) * gap) ** 2 / unit
            + unfound * fading * (np.var(by_arm[k]) / unit + 1 / n)
        )
        reach = USUAL.optimism + USUAL.jitter * normals[t, k]
        return centre(k, t) + reach * np.sqrt(variance * unit)

    def learn(t, k, reward):
        lowest = min(paid for *_, paid in history)
        for one in banks[k]:
            one.learn(t, reward, unit, distinct_share, lowest, np.mean(by_arm[k]))

    for t, k in enumerate(pulls):
        choices.append(np.argmax([index(j, t) if by_arm[j] else np.inf for j in range(arms)]))
        history.append((t, k, rewards[t, k]))
        by_arm[k].append(rewards[t, k])
        unit, distinct_share = unit_and_variety(by_arm)
        learn(*history[-1])
        blends[k] = blend(k)
        if waves is None and len(history) == review:
            found, known, unexplained = Search(history, arms, distinct_share).run(known)
            banks[:] = [[Filter(own, *kind) for kind in KINDS] for own in found]
            for pull in history:
                learn(*pull)
            blends = [blend(j) for j in range(arms)]
            review = 16 * int(np.ceil(int(1.33 * review) / 16))
    return np.array(choices)
