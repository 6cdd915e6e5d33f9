"""Choose among 14 covariance structures and 1 to 9 components, beside mclust's choice."""

import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmix as jm
from experiments import common
from jaxmix.families.gaussian.covariance import CODES


def compare(reference: Path, out: Path) -> None:
    answers = json.loads((reference / "answers.json").read_text())["mclust_selection"]
    figure, axes = plt.subplots(1, len(answers), figsize=(13, 4), layout="constrained")
    rows = []
    for answer, ax in zip(answers, axes, strict=True):
        x = common.load_csv(reference, answer["data"])
        table = jm.select([jm.MultivariateNormal(code) for code in CODES], x, range(1, 10)).table
        best = np.nanargmin(table["bic"])
        ours = [table[name][best] for name in ("family", "k", "bic")]
        theirs = [answer[name] for name in ("structure", "k", "bic")]
        rows.append([answer["data"], *ours, *theirs, int(np.isnan(table["bic"]).sum())])
        ax.set_prop_cycle(color=plt.colormaps["tab20"](range(len(CODES))))
        ax.plot(range(1, 10), np.reshape(table["bic"], (len(CODES), -1)).T, ".-", label=CODES)
        ax.plot(answer["k"], answer["bic"], "ko", fillstyle="none", markersize=11, label="mclust")
        ax.set(title=answer["data"], xlabel="components", ylabel="BIC")
        ax.set_ylim(ours[2] - 10, ours[2] + 200)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    header = ["data", "structure", "k", "BIC", "mclust", "k", "BIC", "ruled out"]
    common.show("The lowest BIC of 126 candidates", header, rows)
    common.save_figure(figure, out, "selection")


def main() -> None:
    arguments = common.parser(__doc__, reference=True).parse_args()
    jax.config.update("jax_enable_x64", True)
    compare(arguments.reference, arguments.out)


if __name__ == "__main__":
    main()
