"""A slowly desorbing wall, beside CADET's column with Taylor-Aris dispersion and linear binding.

Needs Python 3.12 or later, and `pip install '.[cadet]'`.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
from addict import Dict
from cadet import Cadet
from rigs import print_header, print_row
from timing import seconds

import mcident
from mcident.threads import single_threaded

RIG = mcident.load(
    {
        "channel": {"radius": "25 um", "v0": "4 mm/s", "D": 1e-10},
        "release": {"shape": "uniform", "z": 0, "z_width": "2 mm", "amount": 1000},
        "receivers": [{"name": "rx", "shape": "outlet", "z": "50 cm"}],
        "wall": {"retention": 0.08, "desorption": "0.02 1/s"},
        "sampling": {"interval": "1 s", "duration": "700 s"},
    }
)


def column(elements, degree, folder):
    """CADET's readings, and its solver's time. The release enters during the first second."""
    mean, D, wall = RIG["v0"] / 2, RIG["D"], RIG.wall
    simulation = Cadet(install_path=Path(sys.prefix))
    simulation.root.input.model.nunits, simulation.root.input.solver.nthreads = 3, 1
    model, solver = simulation.root.input.model, simulation.root.input.solver
    model.unit_000 = Dict(unit_type="INLET", ncomp=1, inlet_type="PIECEWISE_CUBIC_POLY")
    model.unit_000.sec_000.const_coeff, model.unit_000.sec_001.const_coeff = [1000.0], [0.0]
    model.unit_001 = Dict(
        unit_type="LUMPED_RATE_MODEL_WITHOUT_PORES",
        ncomp=1,
        nbound=[1],
        col_length=RIG["rx.z"],
        cross_section_area=2.0,
        total_porosity=0.5,
        col_dispersion=D + (mean * RIG["radius"]) ** 2 / (48 * D),
        init_c=[0.0],
        init_q=[0.0],
        adsorption_model="LINEAR",
    )
    model.unit_001.adsorption = Dict(
        is_kinetic=1, lin_ka=[wall.retention * wall.desorption], lin_kd=[wall.desorption]
    )
    model.unit_001.discretization = Dict(
        spatial_method="DG",
        nelem=elements,
        polydeg=degree,
        exact_integration=0,
        use_analytic_jacobian=1,
    )
    model.unit_002 = Dict(unit_type="OUTLET", ncomp=1)
    model.connections.nswitches = 1
    model.connections.switch_000 = Dict(
        section=0, connections=[0, 1, -1, -1, mean, 1, 2, -1, -1, mean]
    )
    model.solver = Dict(gs_type=1, max_krylov=0, max_restarts=10, schur_safety=1e-8)
    solver.sections = Dict(nsec=2, section_times=[0.0, 1.0, 701.0], section_continuity=[0])
    solver.time_integrator = Dict(
        abstol=1e-4, reltol=1e-4, algtol=1e-10, init_step_size=1e-6, max_steps=10**6
    )
    solver.user_solution_times = RIG.sampling.times() + 0.5
    simulation.root.input["return"].unit_001.write_solution_outlet = 1
    simulation.root.input["return"].split_components_data = 0
    simulation.filename = str(Path(folder) / "column.h5")
    simulation.save()
    if (run := simulation.run_simulation()).return_code:
        raise RuntimeError(run.error_message)
    return (
        simulation.root.output.solution.unit_001.solution_outlet.ravel(),
        simulation.root.meta.time_sim,
    )


def main():
    exact = mcident.simulate(RIG.replace(solver={"tolerance": 1e-6}))["rx"]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for elements, degree in itertools.product((8, 12, 16, 20, 24, 32), (3, 4, 5, 6, 8)):
            if np.abs(column(elements, degree, folder)[0] - exact).max() < 0.01 * exact.max():
                taken = np.median([column(elements, degree, folder)[1] for _ in range(5)])
                times.append((taken, elements, degree))
    theirs, elements, degree = min(times)
    print_header(
        "At a new",
        "mcident, to 1e-3",
        f"CADET, to 1e-2 ({elements} elements of degree {degree})",
        "Ratio",
    )
    for name in ("D", "v0", "wall.retention", "wall.desorption", "radius"):
        rigs = iter([RIG.replace({name: RIG[name] * k}) for k in np.linspace(0.85, 1.15, 201)])
        with single_threaded():
            ours = seconds(lambda rigs=rigs: mcident.simulate(next(rigs)), 201)
        print_row(name, f"{ours * 1e3:.2f} ms", f"{theirs * 1e3:.0f} ms", f"{theirs / ours:.0f}")


if __name__ == "__main__":
    main()
