"""Names whatever a pw.x input says that is neither read nor known to be harmless."""

import re
from contextlib import suppress
from fnmatch import fnmatchcase

from dcdft.base.text import parse_number
from dcdft.base.units import HARTREE
from dcdft.io.structure_files.espresso_syntax import Card
from dcdft.io.structure_files.frame import WIDEST_USUAL_SMEARING, Frame

# name=value holds for that value alone.
_READ = """ibrav celldm a b c cosab cosac cosbc nat ntyp tot_charge tot_magnetization starting_magnetization nspin=1
    nspin=2 ATOMIC_SPECIES ATOMIC_POSITIONS ATOMIC_VELOCITIES CELL_PARAMETERS K_POINTS"""
# These choose the task, or steer only pw.x's numerics and output.
_HARMLESS = """calculation title verbosity restart_mode=from_scratch wf_collect nstep iprint tstress tprnfor outdir
    wfcdir prefix lkpoint_dir max_seconds disk_io pseudo_dir *_thr *_thr_init nbnd ecutwfc ecutrho ecutfock nr[123]
    nr[123][sb] nosym* noinv no_t_rev force_symmorphic use_all_frac la2f starting_charge smearing occupations=fixed
    occupations=smearing occupations=tetrahedra* input_dft=pbe *_maxstep scf_must_converge adaptive_thr conv_thr_*
    mixing_* diago* tqr real_space tq_smoothing tbeta_smoothing startingwfc startingpot ion_positions ion_velocities
    ion_dynamics cell_dynamics *_extrapolation remove_rigid_rot refold_pos upscale bfgs_ndim trust_radius_* w_[12]
    ion_temperature=not_controlled tolp nraise wmass cell_factor cell_dofree=all ADDITIONAL_K_POINTS"""
# The input key that stands for a variable or a card.
_KEYS = {
    "dft.xc": "input_dft exx* screening_parameter nqx? x_gamma_extrapolation",
    "dft.dispersion": "vdw_corr london* ts_vdw* xdm* dftd3_* mbd_vdw",
    "dft.smearing_width": "degauss",
    "system.periodic": "assume_isolated esm_* dipfield",
    "system.charge": "nelec",
    "system.magnetization": "multiplicity *ed_magnetization nelup neldw",
    "system.fixed": "CONSTRAINTS",
    "[hubbard]": "lda_plus_u* hubbard_* u_projection_type HUBBARD",
    "md.temperature": "tempw",
    "md.timestep": "dt",
    "md.ensemble": "ion_temperature",
}


def _matches(name: str, patterns: str) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns.split())


def _key_for(name: str) -> str:
    return next((key for key, patterns in _KEYS.items() if _matches(name, patterns)), "")


def _is_idle(name: str, value: str) -> bool:
    """Switched off, zero, or a usual smearing."""
    with suppress(ValueError):
        number = parse_number(value)
        return number == 0 or (name == "degauss" and number * HARTREE / 2 < WIDEST_USUAL_SMEARING)
    return bool(re.fullmatch(r"\.?f(alse)?\.?|none|no|default", value))


def name_the_unused(variables: dict[str, str], cards: dict[str, Card], frame: Frame) -> None:
    known, named = f"{_READ} {_HARMLESS}", set()
    for indexed, value in variables.items():
        name = re.sub(r"\([\d,]*\)$", "", indexed)
        if not (name in named or _matches(name, known) or _matches(f"{name}={value}", known) or _is_idle(name, value)):
            named.add(name)  # once for a whole array
            frame.leave_out(f"{indexed} = {value}" if value else name, _key_for(name))
    for name in cards:
        if not _matches(name, known):
            frame.leave_out(f"the card {name}", _key_for(name))
    kpoints = cards.get("K_POINTS")
    if kpoints and kpoints.option != "gamma" and kpoints.rows:
        words = kpoints.rows[0][1] if kpoints.option == "automatic" else []
        mesh, shift = words[:3], [word == "1" for word in words[3:6]]
        if mesh != ["1"] * 3:
            advice = f" = [{', '.join(mesh)}]" if mesh else ""
            frame.remark(f"K_POINTS is not used. Set dft.kpoints{advice}.", "dft.kpoints")
        if any(shift):
            advice = f"Set dft.kpoint_shift = {str(shift).lower()}."
            frame.remark(f"The shift in K_POINTS is not used. {advice}", "dft.kpoint_shift")
