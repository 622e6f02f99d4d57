"""Recompute the references of the engineering examples, with SciPy alone, and print them as JSON.

Each function restates the model of `examples/NAME.rare`. A quadrature's error is the change from half
the panels.
"""

import argparse
import json

import numpy as np
from scipy import integrate, interpolate, optimize, special, stats

from .problems.inputs import Input
from .problems.quadrature import Array, interval_rule, normal_rule
from .problems.references import EXAMPLES as FOLDER

Values = dict[str, float]


def moments(distribution: str, mean: float, cov: float) -> Input:
    return Input("x", distribution, {"mean": mean, "std": cov * mean})


def scores(panels: int) -> tuple[Array, Array]:
    return normal_rule(-8, 8, panels)


def eurocode_member(panels: int) -> Values:
    z, w = scores(panels)
    fy_sigma, theta_sigma = np.sqrt(np.log1p(np.square([0.07, 0.05])))
    median = 1.09 * 355 * np.exp(-fy_sigma * special.ndtri(0.05) - theta_sigma**2 / 2)
    resistance = median * np.exp(np.hypot(fy_sigma, theta_sigma) * z)
    mean = 150 / moments("Gumbel", 1, 0.3).scipy().ppf(0.98)
    exceeded = moments("Gumbel", mean, 0.3).scipy().sf(resistance[:, None] - (120 + 12 * z))
    return {"probability": w @ exceeded @ w}


def sea_state(panels: int) -> Values:
    natural, damping, stroke = 9, 0.15, 17
    # Heave exceeds the stroke for r² between the roots of a quadratic; they exist above this height.
    centre = 1 - 2 * damping**2
    lowest = 2 * stroke * np.sqrt(1 - centre**2)
    # Substituting a square removes the root's singularity at the lowest height.
    root, w = interval_rule(0, np.sqrt(2 * stroke - lowest), panels)
    height = lowest + root**2
    half = np.sqrt(centre**2 - 1 + (height / (2 * stroke)) ** 2)
    period = stats.lognorm(0.04 + 0.17 * np.exp(-0.22 * height), scale=np.exp(0.1 + 1.5 * height**0.19))
    inside = period.cdf(natural / np.sqrt(centre - half)) - period.cdf(natural / np.sqrt(centre + half))
    return {"probability": w @ (2 * root * stats.weibull_min.pdf(height, 1.5, 0.9, 2.8) * inside)}


def redundant_system(panels: int) -> Values:
    z, w = scores(panels)
    load = moments("Gumbel", 80, 0.2).at_score(z)
    anchors = stats.binom.sf(1, 4, moments("LogNormal", 60, 0.2).scipy().cdf(load / 4))
    rupture = moments("LogNormal", 230, 0.08).scipy().cdf(load)
    either = anchors + rupture - anchors * rupture
    return {"probability": w @ either, "anchors": w @ anchors, "rupture": w @ rupture}


def load_combination(panels: int) -> Values:
    z, w = scores(panels // 4)
    reserve = moments("LogNormal", 1500, 0.1).at_score(z)[:, None] - (500 + 40 * z)
    imposed = Input("x", "Gamma", {"shape": 4, "scale": 37.5}).at_score(z)
    snow = moments("Gumbel", 100, 0.4).scipy()
    # A tenancy sees five winters, and the column sees ten tenancies.
    tenancy = sum(weight * -np.expm1(5 * snow.logcdf(reserve - load)) for load, weight in zip(imposed, w))
    return {"probability": w @ (1 - (1 - tenancy) ** 10) @ w}


def corroding_pipe(panels: int) -> Values:
    z, w = scores(panels)
    shape = optimize.brentq(lambda k: stats.weibull_min.std(k) / stats.weibull_min.mean(k) - 0.35, 1, 10)
    rate = Input("x", "Weibull", {"shape": shape, "scale": 0.08 / stats.weibull_min.mean(shape)}).at_score(z)
    intact = 2 * 10 * moments("LogNormal", 560, 0.06).at_score(z)[:, None] / 600
    bulging = np.sqrt(1 + 0.31 * 200**2 / 6100)
    pressure = moments("Gumbel", 10, 0.04).scipy()
    log_survival, failed = 0.0, []
    # Each year's pressure meets the wall at its thinnest, at the end of that year.
    for year in range(1, 31):
        loss = np.minimum((1 + rate * year) / 10, 1)
        log_survival += pressure.logcdf(intact * (1 - loss) / (1 - loss / bulging))
        failed.append(w @ -np.expm1(log_survival) @ w)
    return {"probability": failed[29], "last_year": (failed[29] - failed[28]) / (1 - failed[28])}


def spatial_strength(panels: int) -> Values:
    """In logarithms the event is a union of 121 equally likely half-spaces.

    Sample inside one of them, and divide by the number that hold the sample: that is unbiased.
    """
    rng, count = np.random.default_rng(panels), 10_000
    x = np.linspace(0, 6, 121)
    strength, force = np.log1p(np.square([0.15, 0.12]))
    correlation = (strength * np.exp(-(((x[:, None] - x) / 1.5) ** 2)) + force) / (strength + force)
    beta = (np.log(30 * 8.5 / 120) - (strength - force) / 2) / np.sqrt(strength + force)
    values, vectors = np.linalg.eigh(correlation)
    basis = vectors[:, -20:] * np.sqrt(np.abs(values[-20:]))
    means = []
    for _ in range(panels):
        paths, section = rng.standard_normal((count, 20)) @ basis.T, rng.integers(121, size=count)
        beyond = -special.ndtri(rng.random(count) * special.ndtr(-beta))
        paths += correlation[section] * (beyond - paths[np.arange(count), section])[:, None]
        means.append(np.mean(121 * special.ndtr(-beta) / (paths > beta).sum(axis=1)))
    return {"probability": np.mean(means), "std_error": stats.sem(means)}


def proof_load(panels: int) -> Values:
    z, w = scores(panels)
    permanent = 800 + 56 * z
    resistance, traffic = moments("LogNormal", 2600, 0.18).scipy(), moments("Gumbel", 600, 0.15).scipy()

    def failing_above(least: float) -> float:
        reserve, weights = interval_rule(least, 4000, panels)
        return w @ resistance.pdf(permanent[:, None] + reserve) @ (weights * traffic.sf(reserve))

    survived = w @ resistance.sf(permanent + 950)
    return {"probability": failing_above(950) / survived, "prior": failing_above(-800), "evidence": survived}


def seismic_hazard(panels: int) -> Values:
    """The curve is straight in logarithms, and its last slope goes on."""
    z, w = scores(4 * panels)
    levels = np.log([0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2])
    curve = np.log([0.02, 0.007, 0.0018, 0.00032, 3.5e-5, 2e-6, 5e-8])
    lines = interpolate.make_interp_spline(levels, curve, k=1)
    return {"probability": w @ np.exp(lines(np.log(0.9) + 0.4 * z))}


def bishop_slope(panels: int) -> Values:
    """At a factor of safety of 1, the equation is linear in the cohesion."""
    z, w = scores(panels)
    weights, angle = np.array([60, 160, 230, 260, 230, 110]), np.radians([-10, 2, 14, 27, 41, 57])
    friction = np.tan(np.radians(moments("LogNormal", 28, 0.1).at_score(z)))
    shares = 1 / (np.cos(angle) + np.sin(angle) * friction[:, None])
    needed = (weights @ np.sin(angle) - 0.75 * friction * (shares @ weights)) / (2.5 * shares.sum(axis=1))
    return {"probability": w @ moments("LogNormal", 12, 0.3).scipy().cdf(needed)}


def welded_joint(panels: int) -> Values:
    """Paris's law separates: the integral of da / (Y³ (πa)^1.5) grows by 2e6 C B³ S³ a year.

    The first depth and the loads are sampled, and the factor C B³, which is lognormal, is integrated.
    """
    rng, count, depths = np.random.default_rng(panels), 4000, np.geomspace(1e-4, 25, 4000)
    geometry = (1.12 + 0.6 * (depths / 25) ** 2) * (1 + 1.2 * np.exp(-depths / 1.5))
    work = integrate.cumulative_trapezoid((geometry * np.sqrt(np.pi * depths)) ** -3, depths, initial=0)
    factor = stats.norm(-29.3 - 1.5 * np.log1p(0.15**2), np.sqrt(0.25 + 9 * np.log1p(0.15**2)))
    (steps, widths), (z, w), ratios = interval_rule(0, 4, 12), normal_rule(-6, 6, 12), []
    for _ in range(panels):
        first = np.interp(moments("LogNormal", 0.15, 0.66).at_score(rng.standard_normal(count)), depths, work)
        loads = 2e6 * np.cumsum(
            moments("LogNormal", 14, 0.25).at_score(rng.standard_normal((25, count))) ** 3, 0
        )
        critical = (np.log((np.interp(20, depths, work) - first) / loads[-1]) - factor.mean()) / factor.std()
        beyond, everywhere = critical + steps[:, None], z[:, None]
        missed = []
        for at in (beyond, everywhere):
            grown = first + np.exp(factor.mean() + factor.std() * at) * loads[[7, 15], None]
            missed.append(np.exp(-np.interp(grown, work, depths).sum(axis=0) / 1.5))
        ratios.append(np.mean(widths @ (stats.norm.pdf(beyond) * missed[0])) / np.mean(w @ missed[1]))
    return {"probability": np.mean(ratios), "std_error": stats.sem(ratios)}


def reservoir(panels: int) -> Values:
    """The storage is a Markov chain, with an atom at the capacity. Its density is carried year by year."""
    inflow, (inner, widths) = stats.gamma(6.25, scale=1.6), interval_rule(0, 40, panels)
    left = np.concatenate([inner, [40, 30]]) - 8.5
    moves = np.vstack([widths[:, None] * inflow.pdf(inner[:, None] - left), inflow.sf(40 - left), 0 * left])
    masses, failed = np.eye(len(left))[-1], 0.0
    for _ in range(30):
        failed, masses = failed + masses @ inflow.cdf(-left), moves @ masses
    return {"probability": failed}


def three_bar_truss(panels: int) -> Values:
    """Each stress is linear in the wind, so the safe winds are an interval. The rest is Gauss-Hermite."""
    z, w = special.roots_hermitenorm(panels // 4)
    *scores_of_areas, of_weight = (axis.ravel() for axis in np.meshgrid(z, z, z, z))
    weights = np.prod(np.meshgrid(*[w / w.sum()] * 4), axis=0).ravel()
    angle = np.radians([-45, 0, 30])
    along = np.array([np.sin(angle), np.cos(angle)])
    areas = moments("LogNormal", 400, 0.08).at_score(np.array(scores_of_areas))
    stiffness = np.einsum("ib,jb,bn->nij", along * along[1], along, areas)
    by_wind, by_weight = np.einsum("ib,nij->jbn", along * along[1], np.linalg.inv(stiffness))
    ends = [(limit - by_weight * 60e3 * (1 + 0.1 * of_weight)) / by_wind for limit in (-250, 250)]
    wind = moments("Gumbel", 30e3, 0.25).scipy()
    failing = wind.cdf(np.minimum(*ends).max(axis=0)) + wind.sf(np.maximum(*ends).min(axis=0))
    return {"probability": weights @ np.minimum(failing, 1)}


def yielding_frame(panels: int) -> Values:
    """Crude Monte Carlo, with the example's own grid."""
    rng, count, step, w = np.random.default_rng(panels), 2**14, 12 / 480, 2 * np.pi

    def rates(t: float, y: Array, bedrock: Array) -> Array:
        drift, speed, elastic, soil, soil_speed = y
        ground, envelope = -18 * soil_speed - 225 * soil, min((t / 2) ** 2, 1, np.exp(-0.4 * (t - 7)))
        force = -0.1 * w * speed - w**2 * (0.05 * drift + 0.95 * elastic) - ground
        return np.array([speed, force, speed, soil_speed, ground + envelope * bedrock])

    def held(y: Array, yielding: Array) -> Array:
        y[2] = np.clip(y[2], -yielding, yielding)
        return y

    shares = []
    for _ in range(2 * panels):
        y, peak = np.zeros((5, count)), np.zeros(count)
        yielding = moments("LogNormal", 0.06, 0.1).at_score(rng.standard_normal(count))
        for t in np.arange(480) * step:
            bedrock = np.sqrt(0.15 / step) * rng.standard_normal(count)
            slopes = [rates(t, y, bedrock)]
            for part in (step / 2, step / 2, step):
                slopes.append(rates(t + part, held(y + part * slopes[-1], yielding), bedrock))
            y = held(y + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]), yielding)
            peak = np.maximum(peak, np.abs(y[0]))
        shares.append(np.mean(peak > 0.3))
    return {"probability": np.mean(shares), "std_error": stats.sem(shares)}


def floor_beam(panels: int) -> Values:
    """The bars yield, so the stress block has a closed form. A new core follows Student's t."""
    cores = np.log(np.loadtxt(FOLDER / "data" / "cores.csv", delimiter=",", skiprows=2, usecols=1))
    z, w = special.roots_hermitenorm(panels // 4)
    of_fc, of_fy, of_depth, of_dead = (axis.ravel() for axis in np.meshgrid(z, z, z, z))
    weights = np.prod(np.meshgrid(*[w / w.sum()] * 4), axis=0).ravel()
    student = np.sign(of_fc) * stats.t.isf(special.ndtr(-np.abs(of_fc)), len(cores) - 1)
    fc = np.exp(cores.mean() + cores.std(ddof=1) * np.sqrt(1 + 1 / len(cores)) * student)
    tension = 1473 * 500 * np.exp(np.sqrt(np.log1p(0.05**2)) * (of_fy - special.ndtri(0.05)))
    resistance = tension * (450 + 10 * of_depth - 99 / 238 * tension / (17 / 21 * 300 * fc)) / 1e6
    return {
        "probability": weights
        @ moments("Gumbel", 0.7, 0.35).scipy().sf((resistance / 4.5 - 25 - 2 * of_dead) / 20)
    }


EXAMPLES = [
    eurocode_member,
    sea_state,
    redundant_system,
    load_combination,
    corroding_pipe,
    spatial_strength,
    proof_load,
    seismic_hazard,
    bishop_slope,
    welded_joint,
    reservoir,
    three_bar_truss,
    yielding_frame,
    floor_beam,
]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    truths = {}
    for example in EXAMPLES:
        fine, coarse = example(96), example(48)
        truths[example.__name__] = {"std_error": abs(fine["probability"] - coarse["probability"])} | fine
    print(json.dumps(truths, indent=1))


if __name__ == "__main__":
    main()
