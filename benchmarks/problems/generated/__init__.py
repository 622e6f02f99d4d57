"""Fresh problems with exact answers, so that a method is tuned to kinds of problem and not to names."""

import numpy as np

from ..case import Case
from . import marginals, misleading, shapes, systems

_BUILDERS = {
    "linear": shapes.linear,
    "modes": systems.modes,
    "polygon": systems.polygon,
    "weakest-link": systems.weakest_link,
    "k-of-n": systems.k_of_n,
    "shell": shapes.shell,
    "band": shapes.band,
    "wedge": shapes.wedge,
    "corner": marginals.corner,
    "plateau": misleading.plateau,
    "discrete-output": misleading.discrete_output,
    "counts": marginals.counts,
    "pocket": misleading.pocket,
    "heavy-pair": marginals.heavy_pair,
    "heavy-sum": marginals.heavy_sum,
    "convex": shapes.convex,
    "concave": shapes.concave,
    "saddle": shapes.saddle,
    "long-sum": marginals.long_sum,
}
KINDS = tuple(_BUILDERS)

# A bound on the relative error of every quadrature here.
TRUTH_TOLERANCE = 1e-4


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def generate(seed: int, probability: float | None = None) -> Case:
    """The problem of this seed. Seeds cycle through `KINDS`.

    Its truth is as near `probability` as the kind allows. By default that is drawn from 0.5 to 1e-20,
    with half of the draws above 1e-7.
    """
    rng = np.random.default_rng(seed)
    drawn = 0.5 * 2e-20 ** (rng.random() ** 1.6)
    kind = kind_of(seed)
    draft = _BUILDERS[kind](rng, drawn if probability is None else probability)
    name = f"{kind}-{seed}"
    lines = [f'model "{name}"', *(each.statement() for each in draft.inputs), *draft.lines]
    return Case(
        name=name,
        kind=kind,
        truth=float(draft.truth),
        truth_error=TRUTH_TOLERANCE * float(draft.truth),
        text="\n".join(lines) + "\n",
        inputs=tuple(draft.inputs),
        limit_state=draft.limit_state,
    )
