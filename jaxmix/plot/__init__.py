"""Pictures of mixtures and fits. They need the `plot` extra.

Each function draws on `ax=`, or on a new figure, and returns the axes. A component has the same
colour in all of them.
"""

from jaxmix.core.extras import require

require("matplotlib", extra="plot")

from jaxmix.plot.curves import regression  # noqa: E402
from jaxmix.plot.densities import density  # noqa: E402
from jaxmix.plot.diagnostics import history, quantiles, selection  # noqa: E402
from jaxmix.plot.scatter import clusters  # noqa: E402

__all__ = ["clusters", "density", "history", "quantiles", "regression", "selection"]
