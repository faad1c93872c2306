"""Conventional DFT: one fragment, as large as the system, for each spin and k-point."""

from collections.abc import Callable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import parallel_map
from dcdft.linalg.alignment import REVERSIBLE_FROM
from dcdft.linalg.spread import respread
from dcdft.methods.conventional.starting import start_in_turn
from dcdft.methods.fragments.fragment import Fragment
from dcdft.methods.fragments.orbital_solver import OrbitalSolver, unaveraged
from dcdft.methods.ownership import ChannelOwnership
from dcdft.model.forces import Forces
from dcdft.plan.choices import Plan
from dcdft.plan.eigensolver_choice import STEP_WITH_NARROW_GAP, STEP_WITH_WIDE_GAP, STEP_WITHOUT_GAP
from dcdft.scf.correction import NARROWEST_GAP, WIDE_GAP, gap
from dcdft.scf.populations import hirshfeld_shares
from dcdft.symmetry.fields import FieldAverage, SiteAverage
from dcdft.symmetry.reduction import Reduction
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import forces_of
from dcdft.terms.term import Potential

# The eigensolver's steps in each iteration of a time step, where there is a gap. Should the SCF need still more
# iterations, they solve to a tolerance again.
_FIXED_STEPS = 2, 1, 2, 2
# Along a trajectory, what the mixer's past steps leave unexplained is partly the orbitals' error, which a narrow gap
# magnifies. The mixer's boldness is √(gap / this), within limits. Measured in water, quartz, rutile and silicon.
_PLAIN_MIXING_GAP, _BOLDNESS_LIMITS = 0.12, (0.7, 1.25)
_UNFOLDED_TOLERANCE = 1e-3  # of the orbitals that symmetry had spared; whoever needs them goes on from there


class ConventionalSolver(OrbitalSolver):
    """Solves only the channels that its `reduction` leaves.

    A rank holds only its share of them, and of those only its share of the grid points. `unfold` gives every rank its
    points of all channels.
    """

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        super().__init__(plan, ions, comm)
        unmoved = np.array_equal(ions.positions, plan.system.positions - plan.origin)
        self._lay_out(plan.reduction if unmoved else plan.reduction_for(ions.grid, ions.positions))

    def _lay_out(self, reduction: Reduction, one_team: bool = False) -> None:
        """Set up this rank's fragments. Those that it already has keep their orbitals."""
        plan, ions, operations = self.plan, self.ions, reduction.operations
        channels = ChannelOwnership(list(reduction.solved), self.comm, one_team)
        kept = {fragment.number: fragment for fragment in self.fragments if channels.team is self._team}
        self.reduction, self._team = reduction, channels.team

        def fragment_for(number: int) -> Fragment:
            fragment = kept.get(number) or Fragment.start(plan, ions, 0, number, self._team)
            fragment.channel = reduction.solved[number]
            return fragment

        self._hold(parallel_map(fragment_for, channels.mine))
        symmetric = len(operations) > 1
        # Only a team's leader holds fields, and it holds them whole.
        averages_fields = symmetric and self._owned
        self._average_field = FieldAverage(operations, ions.grid, plan.spins) if averages_fields else unaveraged
        self._average_sites = SiteAverage(operations, ions.sites) if symmetric else unaveraged

    def unfold(self, potential: Potential) -> None:
        """Give every rank its rows of all the plan's channels, solving in `potential` for those that it lacks."""
        if not self.comm.total(len(self.fragments) < len(self.plan.channels)):
            return
        sources, (levels, occupations) = self.reduction.sources, self.states()
        held = {f.number: [(f.bands.hamiltonian.spread.rows, f.bands.vectors)] for f in self.fragments}
        in_region = self.comm.broadcast(self._average_field(self._region.fetch(potential.on_grid)))
        structure = self.plan.structure(self.ions.grid, self.ions.positions)
        self._lay_out(Reduction.unreduced(structure, self.plan.channels), one_team=True)
        for fragment, source in zip(self.fragments, sources.tolist(), strict=True):
            bands, spin = fragment.bands, fragment.channel.spin
            bands.hamiltonian.set_potential(in_region[spin], potential.on_sites[spin])
            bands.levels, bands.occupations = levels[fragment.number], occupations[fragment.number]
            if source == fragment.number:
                bands.vectors = respread(held.pop(source, []), bands.hamiltonian.spread)
        lacking = [fragment for fragment in self.fragments if not fragment.bands.vectors.size]
        self._improve_each(lambda fragment: fragment.bands.improve(self.ions, _UNFOLDED_TOLERANCE), lacking)

    def move(self, ions: Ions) -> None:
        super().move(ions)
        if self.plan.seeks_symmetry:  # which may have fallen or risen
            self._lay_out(self.plan.reduction_for(ions.grid, ions.positions))

    def _improve_each(self, improve: Callable[[Fragment], bool], fragments: list[Fragment]) -> list[bool]:
        if len(fragments) > self.plan.spins and not all(f.bands.vectors.size for f in fragments):
            return start_in_turn(fragments, self.ions, improve, threaded=self._team.size == 1)
        return self.each(improve, fragments)

    def remember(self, steps: int) -> None:
        if self.plan.dynamics:
            self._choose_eigensolver(self._gap())
            needed = self.comm.largest(max(fragment.bands.needed() for fragment in self.fragments))
            count = max(self.plan.settings.dft.bands or 0, int(needed))
            for fragment in self.fragments:
                fragment.bands.shed(count)
        super().remember(steps)

    def predict(self, weights: list[float]) -> None:
        super().predict(weights)
        if not self.plan.dynamics:
            return
        narrowest, is_reversible = self._gap(), len(weights) >= REVERSIBLE_FROM
        self._fixed_steps = list(_FIXED_STEPS) if self._choose_eigensolver(narrowest) and is_reversible else []
        self._next_may_be_interim = bool(self._fixed_steps) and narrowest > WIDE_GAP
        boldness = np.clip(np.sqrt(narrowest / _PLAIN_MIXING_GAP), *_BOLDNESS_LIMITS)
        self._boldness = float(boldness) if is_reversible else 1.0

    def _gap(self) -> float:
        """The narrowest of any channel's."""
        return -self.comm.largest(-min(gap(f.bands.levels, f.bands.occupations) for f in self.fragments))

    def _choose_eigensolver(self, narrowest: float) -> bool:
        """For the next time step, by the last one's gap. Returns whether a fixed number of its steps will do."""
        bands = int(self.comm.largest(max(len(fragment.bands.levels) for fragment in self.fragments)))
        with_gap = STEP_WITH_WIDE_GAP if narrowest > WIDE_GAP else STEP_WITH_NARROW_GAP
        name = self.plan.eigensolver_for(with_gap if narrowest > NARROWEST_GAP else STEP_WITHOUT_GAP, bands)
        for fragment in self.fragments:
            fragment.bands.eigensolver = name
        # Exact exchange is built from finished orbitals.
        return narrowest > NARROWEST_GAP and name == "cg" and not self.plan.functional.is_hybrid

    def forces(self, virial: bool) -> Forces:
        total = Forces.zeros(len(self.ions.positions))
        if pieces := self.map_pieces(lambda piece: piece):
            total.add_on(*forces_of(pieces, virial))
        if virial:
            total.virial += self.kinetic_virial()
        total = total.summed(self.comm)
        # The filter leaves too small an error for this to pay.
        if self.plan.dynamics and self.fragments[0].bands.eigensolver == "cg":
            total.on_atoms += self._residual_forces()
        return total

    def _residual_forces(self) -> Array:
        """(atoms, 3): what the loosely solved orbitals of a time step leave out."""
        density = self._region.zeros(3)
        for part in self.each(Fragment.residual_force_density):
            if self._owned:
                density += part
        return hirshfeld_shares(self.ions, self._region.collect(density)).T

    def symmetrised(self, forces: Forces) -> Forces:
        return self.reduction.operations.average_forces(forces)

    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]]:
        mine = {fragment.number: (fragment.bands.levels, fragment.bands.occupations) for fragment in self._owned}
        solved = {number: state for part in self.comm.gather_all(mine) for number, state in part.items()}
        unfolded = [solved[source] for source in self.reduction.sources.tolist()]
        return [levels for levels, _ in unfolded], [occupations for _, occupations in unfolded]
