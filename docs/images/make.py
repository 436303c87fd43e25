"""Draw the picture of the README and the manual: python docs/images/make.py."""

from pathlib import Path

import matplotlib.pyplot as plt

import mvfa

fit = mvfa.datasets.load_nutrimouse().sifa.fit(["genotype", "diet"], ranks=(2, 2, 2))
figure, axes = plt.subplot_mosaic("ac;bc", figsize=(10, 4), layout="constrained")
fit.plot.variance(ax=axes["a"])
fit.plot.covariate_effects(ax=axes["b"])
fit.plot.factors("joint_1", "joint_2", color="diet", ax=axes["c"])
figure.savefig(Path(__file__).with_name("nutrimouse.png"), dpi=100)
