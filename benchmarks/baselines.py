"""What mcident is timed against: the paper's method, finite volumes, and a NumPy particle walk."""

import itertools

import numpy as np

import mcident


def error(curve, exact):
    return np.abs(curve - exact).max() / exact.max()


def eigendecomposition(rig, times):
    """The paper's way to a response, as a function to time. Building its matrix is not counted."""
    A, B, C = mcident.state_space(rig).matrices()

    def solve():
        rates, vectors = np.linalg.eig(A)
        weights = (C @ vectors)[0] * np.linalg.solve(vectors, B[:, 0])
        return (np.exp(np.outer(times, rates)) @ weights).real

    return solve


def cheapest_truncation(rig, times, lengths):
    """The smallest block that reaches 1e-3, in a tube of one of these lengths."""
    exact = mcident.simulate(rig.replace(solver={"tolerance": 1e-5}), times)["rx"]
    # To stand for an open tube, the absorbing inlet must be moved away from the release.
    shift = 0 if rig.channel.length else 5e-5
    moved = {name: rig[name] + shift for name in ("release.z", "rx.z")}
    tubes = [rig.replace(moved, channel={**rig.channel.model_dump(), "length": n}) for n in lengths]
    sizes = sorted(itertools.product(range(4, 13), range(40, 260, 10)), key=np.prod)
    for (roots, waves), tube in itertools.product(sizes, tubes):
        fixed = tube.replace(solver={"modes": (0, roots, waves)})
        if error(mcident.simulate(fixed, times)["rx"], exact) <= 1e-3:
            return fixed
    raise RuntimeError("no truncation reaches 1e-3")


def finite_volumes(rig, times, rings=24, cells=260, substeps=5):
    """A uniform release seen on the axis: central differences and Crank-Nicolson steps in FiPy.

    Lengths are in radii, on the shortest stretch whose ends do not matter.
    """
    import fipy

    radius = rig.channel.radius
    D, v0, width = rig["D"] / radius**2, rig["v0"] / radius, rig["release.z_width"] / radius
    distance, behind, length = (rig["rx.z"] - rig["release.z"]) / radius, 0.9, 2.6
    mesh = fipy.CylindricalGrid2D(nr=rings, nz=cells, dr=1 / rings, dz=length / cells)
    offset = (mesh.cellCenters.value[1] - behind) / width
    c = fipy.CellVariable(
        mesh, value=(1 + np.cos(2 * np.pi * offset)) * (np.abs(offset) < 0.5) / width
    )
    c.constrain(0, mesh.facesTop)
    speed = fipy.FaceVariable(
        mesh, rank=1, value=[[0], [v0]] * (1 - mesh.faceCenters.value[0] ** 2)
    )
    half = fipy.DiffusionTerm(D / 2) - fipy.CentralDifferenceConvectionTerm(speed / 2)
    explicit = (D / 2 * c.faceGrad - speed / 2 * c.arithmeticFaceValue).divergence
    equation, solver = fipy.TransientTerm() == half + explicit, fipy.LinearLUSolver(tolerance=1e-10)
    z, curve = (np.arange(cells) + 0.5) * length / cells, []
    for step in np.diff(times, prepend=0) / substeps:
        for _ in range(substeps if step else 0):
            equation.solve(c, dt=step, solver=solver)
        field = c.value.reshape(cells, rings)
        curve.append(np.interp(behind + distance, z, (9 * field[:, 0] - field[:, 1]) / 8))
    return np.array(curve) * rig.release.amount * rig["rx.volume"] / (np.pi * radius**3)


def numpy_walk(particles, steps, spread=0.063, advance=0.01):
    """Brownian steps in Poiseuille flow with a reflecting wall, in radii."""
    rng = np.random.Generator(np.random.SFC64(0))
    position, kick = np.zeros((3, particles)), np.empty((3, particles))
    for _ in range(steps):
        position += spread * rng.standard_normal(out=kick)
        square = position[0] ** 2 + position[1] ** 2
        outside = np.flatnonzero(square > 1)
        position[:2, outside] *= 2 / np.sqrt(square[outside]) - 1
        position[2] += advance * (1 - np.minimum(square, 1))
    return position
