"""When the dipole of a periodic cell may take dense matrices between the full states.

One rank factorises them, in a time that grows with the cube of their number, however many ranks share the SCF.
"""

from dcdft.plan.choices import Plan

_MOST_STATES_UNASKED = 1000  # of one spin


def allows_dense_phase(plan: Plan) -> bool:
    """Many states get it only if the run is for dipoles: those of its frames, or infrared intensities."""
    return plan.settings.run.frame_charges or plan.for_curvature or max(plan.full_bands) <= _MOST_STATES_UNASKED
