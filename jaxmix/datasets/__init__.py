"""Small public datasets, as NumPy arrays."""

from importlib import resources

import numpy as np

__all__ = ["death_notices", "galaxies", "old_faithful", "tutorial_counts"]


def old_faithful() -> np.ndarray:
    """272 eruptions of the Old Faithful geyser: the duration and the wait, both in minutes.

    From Azzalini and Bowman (1990) and Härdle (1991), as R's `datasets` package ships it.

    Example:
        >>> jm.datasets.old_faithful().shape
        (272, 2)
    """
    return _table("faithful.csv")


def galaxies() -> np.ndarray:
    """The velocities, in km/s, of 82 galaxies in the Corona Borealis region.

    From Postman, Huchra and Geller (1986) and Roeder (1990), as R's `MASS` package ships it.

    Example:
        >>> jm.datasets.galaxies().shape
        (82,)
    """
    return _table("galaxies.csv")


def death_notices() -> tuple[np.ndarray, np.ndarray]:
    """Death notices a day in The Times, as (values, frequencies). From Hasselblad (1969).

    Example:
        >>> values, frequencies = jm.datasets.death_notices()
        >>> int(frequencies.sum())
        1096
    """
    return np.arange(10), np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])


def tutorial_counts() -> tuple[np.ndarray, np.ndarray]:
    """The counts of Ghojogh, Ghojogh, Crowley and Karray's tutorial, as (values, frequencies).

    Example:
        >>> values, frequencies = jm.datasets.tutorial_counts()
        >>> int(frequencies.sum())
        2666
    """
    low = [162, 267, 271, 185, 111, 61, 120, 210, 215, 136, 73]
    high = [43, 14, 160, 230, 243, 104, 36, 15, 10, 0]
    return np.arange(21), np.array(low + high)


def _table(name: str) -> np.ndarray:
    with resources.files(__name__).joinpath(name).open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1)
