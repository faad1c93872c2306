"""Names whatever a CP2K input says that is neither read nor known to be harmless."""

import re
from fnmatch import fnmatchcase

from dcdft.io.structure_files.cp2k_syntax import OFF, Section
from dcdft.io.structure_files.frame import Frame

# By section, the keywords and subsections that are read, or that only steer CP2K's numerics and output. KEY=VALUE
# holds for that value alone. A subsection that has no entry here is harmless with all that it holds.
_KNOWN = {
    "": "&GLOBAL &FORCE_EVAL &SUBSYS &DFT &MOTION &DEBUG &VIBRATIONAL_ANALYSIS",
    "FORCE_EVAL": "METHOD=QS METHOD=QUICKSTEP STRESS_TENSOR &DFT &SUBSYS &PROPERTIES",
    "DFT": """CHARGE MULTIPLICITY UKS BASIS_SET_FILE_NAME POTENTIAL_FILE_NAME *RESTART_FILE_NAME AUTO_BASIS SORT_BASIS
        SUBCELLS PLUS_U_METHOD SURF_DIP_DIR &MGRID &QS &SCF &LS_SCF &XC &POISSON &KPOINTS &LOCALIZE
        &AUXILIARY_DENSITY_MATRIX_METHOD""",
    "QS": """METHOD=GPW METHOD=GAPW METHOD=GAPW_XC EPS* EXTRAPOLATION* *INTERPOLATION MAP_CONSISTENT PW_GRID* LS_SCF
        QUADRATURE LMAX* LADDN0 ALPHA0* FORCE_PAW MAX_RAD_LOCAL CORE_PPL &DISTRIBUTION""",
    "SCF": """EPS_* MAX_* SCF_GUESS ADDED_MOS CHOLESKY LEVEL_SHIFT N???_BLOCK NOTCONV_STOPALL IGNORE_CONVERGENCE_FAILURE
        &OT &OUTER_SCF &DIAGONALIZATION &MIXING &SMEAR""",
    "SMEAR": "METHOD=FERMI_DIRAC ELECTRONIC_TEMPERATURE EPS_FERMI_DIRAC FIXED_MAGNETIC_MOMENT",
    "XC": "*_CUTOFF* FUNCTIONAL_ROUTINE *_DERIV_ANALYTICAL &XC_GRID &XC_FUNCTIONAL",
    "POISSON": """PERIODIC POISSON_SOLVER=PERIODIC POISSON_SOLVER=ANALYTIC POISSON_SOLVER=MT POISSON_SOLVER=WAVELET
        POISSON_SOLVER=MULTIPOLE &MT &WAVELET &MULTIPOLE &EWALD""",
    "SUBSYS": "SEED &CELL &COORD &VELOCITY &KIND &TOPOLOGY &COLVAR &RNG_INIT",
    "CELL": "A B C ABC ALPHA_BETA_GAMMA PERIODIC SYMMETRY MULTIPLE_UNIT_CELL &CELL_REF",
    "KIND": """ELEMENT MASS MAGNETIZATION POTENTIAL POTENTIAL_FILE_NAME *BASIS_SET *_BASIS *_GRID *_RADIUS MAX_RAD_LOCAL
        &BASIS &POTENTIAL""",
    "TOPOLOGY": """NUMBER_OF_ATOMS NATOM* MULTIPLE_UNIT_CELL=1,1,1 CONN* MOL_CHECK PARA_RES USE_ELEMENT_AS_KIND
        &CENTER_COORDINATES &GENERATE &DUMP_* &MOL_SET""",
    "MOTION": "&CONSTRAINT &GEO_OPT &CELL_OPT &MD",
    "CONSTRAINT": "SHAKE* ROLL* CONSTRAINT_INIT &FIXED_ATOMS &CONSTRAINT_INFO &LAGRANGE_MULTIPLIERS",
    "FIXED_ATOMS": "LIST COMPONENTS_TO_FIX",
    "GEO_OPT": "TYPE=MINIMI?ATION OPTIMIZER MINIMIZER MAX_* RMS_* STEP_START_VAL &BFGS &LBFGS &CG",
    "CELL_OPT": "TYPE OPTIMIZER MINIMIZER MAX_* RMS_* STEP_START_VAL PRESSURE_TOLERANCE &BFGS &LBFGS &CG",
    "MD": "ENSEMBLE=NVE *STEPS *_START_VAL *_TOL ANGVEL_ZERO &THERMOSTAT &AVERAGES",
}
# The input key that stands for a keyword or a section.
_KEYS = {
    **dict.fromkeys(["&HF", "&WF_CORRELATION"], "dft.xc"),
    **dict.fromkeys(["SURFACE_DIPOLE_CORRECTION", "SURFACE_DIPOLE", "SURF_DIP"], "system.periodic"),
    "&VDW_POTENTIAL": "dft.dispersion",
    "&DFT_PLUS_U": "[hubbard]",
    "CELL_FILE_NAME": "system.cell",
    "MOLNAME": "system.fixed",
    "ENSEMBLE": "md.ensemble",
    "TEMPERATURE": "md.temperature",
    "TIMESTEP": "md.timestep",
}


def _is_idle(values: list[str]) -> bool:
    """Switched off, or zero."""
    return bool(values) and all(
        OFF.fullmatch(word) or re.fullmatch(r"\[.*|-?0*\.?0+\.?([ED].*)?", word) for word in values
    )


def name_the_unused(section: Section, frame: Frame) -> None:
    patterns = ["&PRINT", *_KNOWN[section.name].split()]

    def is_known(*forms: str) -> bool:
        return any(fnmatchcase(form, p) for form in forms for p in patterns if (form[0] == "&") == (p[0] == "&"))

    place = f" in &{section.name}" if section.name else ""
    for keyword, *values in section.rows:
        if not is_known(keyword, f"{keyword}={','.join(values)}") and not _is_idle(values):
            said = " ".join([keyword, *values])
            frame.leave_out(f"{said if len(said) < 40 else keyword}{place}", _KEYS.get(keyword, ""))
    for child in section.children:
        if OFF.fullmatch(child.parameter) and child.name != "KIND":
            continue
        if not is_known(f"&{child.name}"):
            frame.leave_out(f"&{child.name}{place}", _KEYS.get(f"&{child.name}", ""))
        elif child.name in _KNOWN:
            name_the_unused(child, frame)
