"""Batches as their own fields write them, with the libraries that those fields use."""

import jax
import jax.numpy as jnp
import numpy as np

from .batches import Batch


def _measured(function, truth, noise, random):
    """The data of a fit whose residuals are a model less the data."""
    exact = jax.jit(jax.vmap(function, (0, None)))(truth, 0.0)
    return exact + noise * random.normal(size=exact.shape)


def kinetics(random, lanes=256):
    """Chemistry: the rates of A <-> B -> C, through an adaptive Runge-Kutta method."""
    import diffrax

    def reactions(t, y, k):
        forward, onward = k[0] * y[0] - k[1] * y[1], k[2] * y[1]
        return jnp.stack([-forward, forward - onward, onward])

    def function(logs, measured):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(reactions),
            diffrax.Tsit5(),
            0.0,
            6.0,
            0.05,
            jnp.array([1, 0, 0], logs.dtype),
            jnp.exp(logs),
            saveat=diffrax.SaveAt(ts=jnp.linspace(0.3, 6, 12, dtype=logs.dtype)),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
            adjoint=diffrax.ForwardMode(),
        )
        return solution.ys.ravel() - measured

    truth = np.log(random.uniform((1, 0.3, 0.3), (2, 0.8, 0.9), (lanes, 3)))
    return Batch(function, np.zeros((lanes, 3)), _measured(function, truth, 0.005, random), True)


def gaussian_process(random, lanes=64, points=100):
    """Astronomy: the amplitude, time scale and noise of an unevenly sampled light curve."""
    import tinygp

    def function(logs, data):
        times, fluxes = data
        kernel = jnp.exp(2 * logs[0]) * tinygp.kernels.quasisep.Matern32(jnp.exp(logs[1]))
        process = tinygp.GaussianProcess(kernel, times, diag=jnp.exp(2 * logs[2]))
        return -process.log_probability(fluxes) / points

    times = np.sort(random.uniform(0, 20, (lanes, points)))
    gaps = 3**0.5 * np.abs(times[:, None] - times[..., None]) / random.uniform(1, 3, (lanes, 1, 1))
    factors = np.linalg.cholesky((1 + gaps) * np.exp(-gaps) + 0.04 * np.eye(points))
    fluxes = (factors @ random.normal(size=(lanes, points, 1)))[..., 0]
    return Batch(function, np.tile([0.0, 0.0, -1.0], (lanes, 1)), (times, fluxes))


def lifetime(random, lanes=1024, points=256):
    """Microscopy: two fluorescence decays, convolved with the instrument's response."""
    times = np.arange(points) * 25 / points
    response = np.exp(-0.5 * ((times - 2) / 0.2) ** 2)

    def function(p, measured):
        t, pulse = (jnp.asarray(x, p.dtype) for x in (times, response / response.sum()))
        decay = p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3])
        return jnp.fft.irfft(jnp.fft.rfft(decay) * jnp.fft.rfft(pulse)) + p[4] - measured

    truth = random.uniform((0.5, 0.4, 0.3, 2.5, 0), (1, 0.8, 0.7, 4, 0.05), (lanes, 5))
    starts = np.tile([0.7, 0.6, 0.5, 3, 0.02], (lanes, 1))
    return Batch(function, starts, _measured(function, truth, 0.005, random), True)


def levels(random, lanes=2048):
    """Spectroscopy: the energies of a spin of one, at 12 strengths of a tilted magnetic field."""
    along, across = np.diag([1.0, 0, -1]), np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 2**0.5
    rhombic = np.array([[0, 0, 1.0], [0, 0, 0], [1, 0, 0]])

    def function(p, measured):
        z, x, r = (jnp.asarray(each, p.dtype) for each in (along, across, rhombic))
        hamiltonian = lambda field: p[0] * z**2 + p[1] * r + field * (p[2] * z + p[3] * x)
        fields = jnp.linspace(0.2, 4, 12, dtype=p.dtype)
        return jnp.linalg.eigvalsh(jax.vmap(hamiltonian)(fields)).ravel() - measured

    truth = random.uniform((2.6, 0.1, 0.8, 0.3), (3.1, 0.4, 1.1, 0.6), (lanes, 4))
    starts = np.tile([2.87, 0.2, 1, 0.5], (lanes, 1))
    return Batch(function, starts, _measured(function, truth, 0.005, random), True)


def mixed_logit(random, lanes=256, choices=40, draws=32):
    """Economics: a simulated likelihood of choices whose taste for one feature is random."""

    def function(p, data):
        seed, features, signs = data
        noise = jax.random.normal(jax.random.key(seed), (draws, choices), p.dtype)
        utility = p[0] + (p[1] + jnp.exp(p[2]) * noise) * features
        likelihoods = jnp.mean(jax.nn.sigmoid(signs * utility), axis=0)
        return -jnp.mean(jnp.log(likelihoods)) + 5e-3 * p @ p

    features = random.normal(0, 2, (lanes, choices))
    utility = 0.3 + random.normal(1, 0.7, features.shape) * features
    signs = np.sign(utility + random.logistic(size=features.shape))
    return Batch(function, np.zeros((lanes, 3)), (np.arange(lanes), features, signs))


def equilibrium(size, random, lanes):
    """Machine learning: a deep equilibrium layer, whose weights the batch shares."""
    weights = random.normal(size=(size, size))
    weights *= 0.9 / np.linalg.norm(weights, 2)
    function = lambda z, u: jnp.tanh(jnp.asarray(weights, z.dtype) @ z + u) - z
    return Batch(function, np.zeros((lanes, size)), random.normal(size=(lanes, size)), True)


def head(random, lanes=256, shots=25, features=20, classes=5):
    """Meta-learning: a linear classifier for each task, on a few embedded examples."""

    def function(weights, data):
        embeddings, labels = data
        scores = jax.nn.log_softmax(embeddings @ weights.reshape(features, classes))
        return -jnp.mean(jnp.sum(labels * scores, axis=1)) + 0.05 * weights @ weights

    labels = np.tile(np.eye(classes), (lanes, shots // classes, 1))
    embeddings = labels @ random.normal(size=(lanes, classes, features))
    embeddings += random.normal(size=embeddings.shape)
    return Batch(function, np.zeros((lanes, features * classes)), (embeddings, labels))


def smoother(random, lanes=256, points=200):
    """Signal processing: a smooth curve through data with outliers, by the pseudo-Huber loss."""

    def function(x, measured):
        return jnp.sum(jnp.sqrt(0.09 + (x - measured) ** 2)) + 5 * jnp.sum(jnp.diff(x) ** 2)

    measured = np.cumsum(random.normal(0, 0.1, (lanes, points)), axis=1)
    measured += 0.1 * random.standard_t(2, measured.shape)
    return Batch(function, measured, measured)


def smile(random, lanes=2048):
    """Finance: Gatheral's SVI curve through the implied variances of one expiry."""

    def function(p, measured):
        shifted = jnp.linspace(-1, 1, 25, dtype=p.dtype) - p[3]
        return p[0] + p[1] * (jnp.tanh(p[2]) * shifted + jnp.hypot(shifted, p[4])) - measured

    truth = random.uniform((0.02, 0.2, -0.8, -0.1, 0.15), (0.06, 0.5, -0.2, 0.1, 0.35), (lanes, 5))
    starts = np.tile([0.04, 0.3, -0.3, 0, 0.2], (lanes, 1))
    return Batch(function, starts, _measured(function, truth, 0.001, random), True)


def compartments(random, lanes=512):
    """Pharmacology: a dose spreads through two compartments, by a matrix exponential."""

    def function(logs, measured):
        clearance, outward, inward, volume = jnp.exp(logs)
        rates = jnp.array([[-clearance - outward, inward], [outward, -inward]])
        times = jnp.array([0.1, 0.25, 0.5, 1, 2, 3, 4, 6, 9, 12], logs.dtype)
        amounts = jax.vmap(lambda t: jax.scipy.linalg.expm(rates * t)[0, 0])(times)
        return jnp.log(amounts / volume) - measured

    truth = np.log(random.uniform((0.3, 0.8, 0.4, 0.7), (0.6, 1.5, 0.8, 1.4), (lanes, 4)))
    starts = np.tile(np.log([0.5, 1, 0.5, 1]), (lanes, 1))
    return Batch(function, starts, _measured(function, truth, 0.02, random), True)


def incubation(random, lanes=1024):
    """Epidemiology: a gamma distribution through the share of cases that began by each day."""

    def function(logs, measured):
        days = jnp.arange(1, 17, dtype=logs.dtype)
        return jax.scipy.stats.gamma.cdf(days, jnp.exp(logs[0]), 0, jnp.exp(logs[1])) - measured

    truth = np.log(random.uniform((2, 0.8), (7, 1.8), (lanes, 2)))
    starts = np.tile(np.log([3, 1.5]), (lanes, 1))
    return Batch(function, starts, _measured(function, truth, 0.01, random), True)


FIELDS = {
    "kinetics3": kinetics,
    "gaussian_process3": gaussian_process,
    "lifetime5": lifetime,
    "levels4": levels,
    "mixed_logit3": mixed_logit,
    "equilibrium48": lambda random: equilibrium(48, random, 256),
    "equilibrium200": lambda random: equilibrium(200, random, 64),
    "head100": head,
    "smoother200": smoother,
    "smile5": smile,
    "compartments4": compartments,
    "incubation2": incubation,
}
