"""Run under mpiexec: every operation on fields gives each rank its block of what one rank alone finds."""

from dataclasses import replace
from itertools import product

import numpy as np

from dcdft.base.parallel.communicator import world
from dcdft.base.parallel.mesh import Mesh
from dcdft.grids.grid import Grid
from dcdft.grids.multigrid import MultigridPoisson
from dcdft.grids.poisson import coulomb_solver, coulomb_strain_derivative
from dcdft.grids.refinement import Refinement
from dcdft.grids.region import Region
from dcdft.model.occupations import Occupier
from dcdft.scf.mixing import Screening
from dcdft.xc.functionals import functional_named
from dcdft.xc.semilocal import Semilocal

comm, random = world(), np.random.default_rng(0)
arrangements = {4: [(4, 1, 1), (1, 2, 2), (1, 1, 4)], 8: [(2, 2, 2)]}[comm.size]
shape = (13, 9, 5)  # so that some blocks of the spectrum and of the coarse grids are empty
field = 0.02 + 0.1 * random.random(shape)


def xc_potential(grid, values):
    refinement = Refinement(grid, tuple(2 * n for n in shape))
    return refinement.down(Semilocal(refinement.fine, functional_named("pbe"))(refinement.up(values[None]))[1])[0]


for counts, periodic in product(arrangements, [(True,) * 3, (True, False, True), (False, False, True), (False,) * 3]):
    steps = np.diag([0.5, 0.4, 0.6]) + all(periodic) * np.diag([0.1, 0.1], -1)
    whole = Grid(steps, shape, periodic)
    spread = replace(whole, mesh=Mesh(comm, counts))
    operations = [lambda grid, values: coulomb_solver(grid)(values), xc_potential]
    if all(periodic):
        operations.append(lambda grid, values: MultigridPoisson(grid)(values))
        operations.append(lambda grid, values: Screening(grid)(values, values, 0.0, True))
        assert np.allclose(*(coulomb_strain_derivative(grid, field[grid.block]) for grid in (spread, whole)))
    for operation in operations:
        assert np.allclose(operation(spread, field[spread.block]), operation(whole, field)[spread.block], atol=1e-6)

    boxes = [[(start + np.arange(4)) % n for n in shape] for start in range(0, 3 * comm.size, 3)]
    region, expected = Region(spread, [boxes[comm.rank]], comm), np.zeros(shape)
    values = region.fetch(field[spread.block][None])
    assert np.array_equal(values[0][region.index(boxes[comm.rank])], field[np.ix_(*boxes[comm.rank])])
    for box in boxes:
        expected[np.ix_(*box)] += field[np.ix_(*box)]
    assert np.allclose(region.collect(values)[0], expected[spread.block])

levels, capacities = random.normal(size=(comm.size, 9)), random.random((comm.size, 9))
for smearing in "none", "gaussian":
    occupier, mine = Occupier(smearing, 0.1, (7.0,)), slice(comm.rank, comm.rank + 1)
    together, alone = occupier(levels[mine], capacities[mine], [0], comm), occupier(levels, capacities, [0] * comm.size)
    assert np.allclose(together.occupations[0], alone.occupations[comm.rank])
    assert np.allclose(together.fermi_levels, alone.fermi_levels)
print("agreed")
