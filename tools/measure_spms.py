"""Records the valence of each SPMS potential, and the spacings in bohr that it needs. It takes the `spms` extra.

Run it after a change to how spacings are chosen.
"""

from pathlib import Path

from dcdft.plan.accuracy import ACCURACIES
from dcdft.pseudo import spms

lines = [",".join(["element", "valence", *ACCURACIES])]
for element, path in spms.installed_files().items():
    pseudo = spms.read_installed(path)
    spacings = [f"{accuracy.spacing([pseudo]):.3f}" for accuracy in ACCURACIES.values()]
    lines.append(",".join([element, f"{pseudo.valence:g}", *spacings]))
if len(lines) == 1:
    raise SystemExit(f"{spms.HOW_TO_INSTALL}.")
Path(spms.__file__).with_name("spms_needs.csv").write_text("\n".join(lines) + "\n")
