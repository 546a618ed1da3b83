"""Fly an orbit round an asteroid whose field was recovered from |g| on its surface, and differentiate it.

The recovered gravity is a JAX function of position, so diffrax can integrate it and differentiate the flight.
The derivatives then aim the spacecraft: Newton's method finds the launch velocity that reaches a target.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from jaxinv import potential

OMEGA = 2 * np.pi / (9 * 3600)  # rad/s, about z
PLACES = np.array(
    [[0.0, 0, 0], [450, 0, 100], [-400, 150, -50]]
)  # of the three masses in the true body, in m
MASSES = np.array([200.0, 50, 40])  # times G, in m³/s²
START = np.array([2200.0, 0, 0])
VELOCITY = np.array([0, -0.30 - OMEGA * START[0], 0.2])  # m/s in the body's axes: a retrograde orbit
DURATION = 24 * 3600.0  # about two revolutions


def true_gravity(point):
    """Attraction and centrifugal acceleration, like `Recovery.gravity`."""
    rays = PLACES - point
    attraction = MASSES @ (rays / jnp.linalg.norm(rays, axis=1, keepdims=True) ** 3)
    return attraction + OMEGA**2 * point * np.array([1, 1, 0])


def recover():
    """The field from what a gravimeter reads on an ellipsoid of 1100 by 900 by 800 m."""
    longitude, latitude = np.radians(np.meshgrid(np.arange(0, 360, 11.25), np.arange(-84.375, 90, 11.25)))
    up = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    up = np.stack(up, -1).reshape(-1, 3)
    points = up / np.linalg.norm(up / [1100, 900, 800], axis=1, keepdims=True)
    modulus = np.linalg.norm(jax.vmap(true_gravity)(points), axis=1)
    return potential.recover(points, modulus, gm=250, omega=OMEGA)


def fly(gravity, velocity):
    """Positions and velocities along the orbit, in axes that turn with the body."""

    def motion(time, state, _):
        position, velocity = state
        coriolis = -2 * jnp.cross(np.array([0, 0, OMEGA]), velocity)
        return velocity, gravity(position) + coriolis

    return diffrax.diffeqsolve(
        diffrax.ODETerm(motion),
        diffrax.Tsit5(),
        t0=0.0,
        t1=DURATION,
        dt0=60.0,
        y0=(START, velocity),
        saveat=diffrax.SaveAt(ts=np.linspace(0, DURATION, 100)),
        stepsize_controller=diffrax.PIDController(rtol=1e-9, atol=1e-9),
        adjoint=diffrax.ForwardMode(),
    ).ys


def with_derivatives(gravity):
    """A function of the launch velocity: the derivatives of the last position in it, and the orbit."""

    def arrival(velocity):
        positions, velocities = fly(gravity, velocity)
        return positions[-1], (positions, velocities)

    return jax.jit(jax.jacfwd(arrival, has_aux=True))


def main():
    with jax.enable_x64(True):
        body = recover()
        flight, true_flight = with_derivatives(body.gravity), with_derivatives(true_gravity)
        slopes, (positions, velocities) = jax.device_get(flight(VELOCITY))
        true_slopes, (true_positions, _) = jax.device_get(true_flight(VELOCITY))

        # In the turning axes, the Jacobi integral takes the place of the energy.
        spin = OMEGA**2 * (positions[:, :2] ** 2).sum(1) / 2
        jacobi = (velocities**2).sum(1) / 2 - spin - body.potential(positions)

        target, velocity = positions[-1] + [30, -20, 25], VELOCITY
        for _ in range(6):
            steering, (path, _) = jax.device_get(flight(velocity))
            velocity = velocity + np.linalg.solve(steering, target - path[-1])
        arrival = np.asarray(true_flight(velocity)[1][0][-1])

    figures = {
        "largest distance from the true orbit (m)": np.linalg.norm(positions - true_positions, axis=1).max(),
        "relative drift of the Jacobi integral": np.ptp(jacobi) / np.abs(jacobi).max(),
        "relative error of the derivatives": np.abs(slopes - true_slopes).max() / np.abs(true_slopes).max(),
        "miss of the target in the true field (m)": np.linalg.norm(arrival - target),
    }
    for name, value in figures.items():
        print(f"{name}: {value:.2g}")
    return tuple(figures.values())


if __name__ == "__main__":
    main()
