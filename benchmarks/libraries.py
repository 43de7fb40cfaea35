"""Two routines that mcident has of its own, each beside SciPy's on the same work."""

import numpy as np
from rigs import print_header, print_row, uniform
from scipy import linalg, optimize
from timing import seconds

import mcident
from mcident.channel.numerics.exponentials import batch_expm
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.problem import Problem
from mcident.threads import single_threaded

ENOUGH = 1e-3  # of chi-square


def descents():
    """From three errors beside the optimum, as a profile starts."""
    rig = uniform(0.1, "gaussian")
    best = Problem.of(rig, mcident.simulate(rig, noise=True)).optimum()
    objective, jacobian = best.objective, best.objective.linearise(best.x)[1]
    covariance = 9 * np.linalg.inv(jacobian.T @ jacobian)
    starts = np.random.default_rng(0).multivariate_normal(best.x, covariance, 50)

    def scipys(start):
        latest = {}

        def residuals(x):
            latest["residuals"], latest["jacobian"] = objective.linearise(x)
            return latest["residuals"]

        bounds, share = (objective.low, objective.high), ENOUGH / best.cost
        optimize.least_squares(residuals, start, lambda _: latest["jacobian"], bounds, ftol=share)

    return (
        lambda: [descend(objective, start, 20, ENOUGH) for start in starts],
        lambda: [scipys(start) for start in starts],
    )


def exponentials():
    blocks = np.random.default_rng(0).standard_normal((200, 12, 12)) * (1 + 1j)
    return lambda: batch_expm(blocks), lambda: linalg.expm(blocks)


def main():
    print_header("Work", "mcident", "SciPy", "Ratio")
    with single_threaded():
        for label, pair in (
            ("50 short descents", descents()),
            ("200 exponentials of 12 x 12", exponentials()),
        ):
            ours, theirs = map(seconds, pair)
            print_row(
                label, f"{ours * 1e3:.1f} ms", f"{theirs * 1e3:.1f} ms", f"{theirs / ours:.1f}"
            )


if __name__ == "__main__":
    main()
