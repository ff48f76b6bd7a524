"""
The price of not knowing the periods
====================================

A family of bandits at three noise levels gives a figure and a table for a paper: the regret of the
two-stage policy, over that of an oracle that is told each instance's periods.
"""

import matplotlib.pyplot as plt
import numpy as np

import pmab_jax as pm

rng = np.random.default_rng(0)
periods, sigmas = rng.integers(2, 7, (384, 3)), np.tile([0.1, 0.3, 1.0], 128)
means = [[rng.random(period) for period in arms] for arms in periods]
family = pm.stack([pm.PeriodicBandit.from_means(*x) for x in zip(means, sigmas, strict=True)])

policies = {"two-stage": pm.TwoStage(H=0.7), "oracle": pm.TwoStage(periods="true")}
data = pm.sweep(family, pm.TwoStage(), 10**7, 1536, {"policy": policies}, checkpoints="log")

# %%
# Both policies meet the same instances. The curves part once stage one has ended.

_, ax = plt.subplots(layout="constrained")
for sigma, curves in data.curve.groupby("true_sigma"):
    learner, oracle = curves.mean("run")
    ax.loglog(data.epochs[0], learner / oracle, label=f"sigma = {sigma:g}")
ax.set(xlabel="step", ylabel="regret over the oracle's")
ax.legend()
plt.show()

# %%
# The intervals count the spread between instances.

table = pm.summarize(data, by="true_sigma")[["regret", "ci95"]].unstack("policy")
print(table.to_latex(caption="Regret after $10^7$ steps, by noise level"))
