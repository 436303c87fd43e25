"""Draw the pictures of the README and the manual: python docs/images/make.py."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import mvfa


def save(figure, name):
    """In 256 colours, which looks the same at a third of the size."""
    figure.savefig(file := io.BytesIO(), dpi=90)
    picture = Image.open(file).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
    picture.save(Path(__file__).with_name(f"{name}.png"), optimize=True)


ds = mvfa.datasets.load_nutrimouse()
fit = ds.sifa.fit(["genotype", "diet"])
figure, axes = plt.subplot_mosaic("ac;bc", figsize=(10, 4), layout="constrained")
fit.plot.variance(ax=axes["a"])
fit.plot.covariate_effects(ax=axes["b"])
fit.plot.factors(color="diet", ax=axes["c"])
save(figure, "nutrimouse")
save(fit.plot.overview(), "overview")
save(fit.plot.heatmap("joint_1", data=ds, color="genotype", n=8), "heatmap")
save(fit.plot.top_features("joint_1", n=8), "top_features")
