"""Random crustal models and noisy first arrivals, for trials of the confidence band."""

import numpy as np

from tests.traveltime.references import first_arrivals

GROUPS = "no", "weak", "strong", "two"
_CONTRASTS = {"no": [], "weak": [(0.02, 0.05)], "strong": [(0.1, 0.2)], "two": [(0.04, 0.15)] * 2}


def model(group, rng):
    """Gradients and discontinuities, with waveguides that have sharp or gradual walls."""
    z, v = [0.0], [rng.uniform(4.5, 6)]

    def add(thickness, speed):
        z.append(z[-1] + thickness)
        v.append(speed)

    def rise():
        thickness = rng.uniform(6, 14)
        add(thickness, v[-1] + thickness * np.exp(rng.uniform(np.log(0.02), np.log(0.12))))

    rise()
    for low, high in _CONTRASTS[group]:
        lid, thickness, wall = v[-1], rng.uniform(3, 10), rng.choice([0, 0.3])
        add(wall * thickness, lid * (1 - rng.uniform(low, high)))
        add((1 - 2 * wall) * thickness, v[-1])
        add(wall * thickness, lid + rng.choice([0.01, 0.2, 0.5]))
        rise()
    while z[-1] < 28:
        add(0, v[-1] + rng.choice([0.001, 0.3]))
        rise()
    add(0, v[-1] + rng.choice([0.001, 0.9]))
    add(250, v[-1] + 250 * rng.uniform(0.01, 0.05))
    return np.array(z), np.array(v)


def noise(x, sigma, correlated, rng):
    """Errors of standard deviation `sigma`. Of correlated ones, 80 % of the variance varies over 3 to 10 km."""
    white = rng.normal(size=x.size)
    if not correlated:
        return sigma * white
    covariance = np.exp(-np.abs(x[:, None] - x) / rng.uniform(3, 10)) + 1e-9 * np.eye(x.size)
    return sigma * (
        np.sqrt(0.2) * white + np.sqrt(0.8) * np.linalg.cholesky(covariance) @ rng.normal(size=x.size)
    )


def trial(group, correlated, seed):
    """The model, and the distances, times and standard error of its picks. A shadow has no picks."""
    rng = np.random.default_rng([GROUPS.index(group), correlated, seed])
    depth, velocity = model(group, rng)
    count, reach = rng.integers(80, 200), rng.uniform(300, 450)
    x = reach * (np.arange(1, count + 1) / count if seed % 2 else np.sort(rng.uniform(0.003, 1, count)))
    time = first_arrivals(depth, velocity, x)
    x, time = x[np.isfinite(time)], time[np.isfinite(time)]
    sigma = np.exp(rng.uniform(np.log(0.01), np.log(0.1)))
    return depth, velocity, x, time + noise(x, sigma, correlated, rng), sigma


def layered_trial(hidden, correlated, seed):
    """The same for the head waves of uniform layers. If `hidden`, one is 10 % slower than the thin lid above it."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 5)
    speeds = np.cumprod(np.r_[rng.uniform(4, 6), rng.uniform(1.04, 1.2, count - 1)])
    thickness, own = rng.uniform(4, 14, count - 1), speeds[:-1].copy()
    own[rng.integers(count - 1)] *= 0.9 if hidden else 1
    x, sigma = np.linspace(2, 350, rng.integers(60, 200)), np.exp(rng.uniform(np.log(0.01), np.log(0.1)))
    heads = [x / u + 2 * thickness[:k] @ np.sqrt(own[:k] ** -2 - u**-2) for k, u in enumerate(speeds)]
    depth = np.r_[0, np.repeat(np.cumsum(thickness), 2), 1e4]
    return depth, np.repeat(speeds, 2), x, np.min(heads, 0) + noise(x, sigma, correlated, rng), sigma


def depth_of(depth, velocity, levels):
    """Where a profile first reaches each speed; infinite if it never does."""
    depth, velocity, levels = (np.asarray(a, float) for a in (depth, velocity, levels))
    k = np.argmax(velocity >= levels[:, None], 1)
    above = np.maximum(k - 1, 0)
    share = (levels - velocity[above]) / np.where(k > 0, velocity[k] - velocity[above], np.inf)
    return np.where(levels > velocity.max(), np.inf, depth[above] + share * (depth[k] - depth[above]))


def excess(band, depth, velocity):
    """By how much the profile leaves the band, at worst. Speeds are flattened ones."""
    true = depth_of(depth, velocity, band.levels)
    with np.errstate(invalid="ignore"):
        return np.nanmax(np.r_[band.shallowest - true, true - band.deepest])
