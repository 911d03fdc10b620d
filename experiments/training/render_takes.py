"""Plays each NAME.mid of a folder with FluidSynth, and saves it as NAME.flac with copies of the folder's tables.

python experiments/training/render_takes.py root=$MTLM_DATA/hands out=FOLDER [font=/usr/share/sounds/sf2/FluidR3_GM.sf2]
mtlm run data=hands data.root=FOLDER data.suffix=.flac
"""

import shutil
import subprocess
from pathlib import Path

from experiments.timing import settings

options = settings(root=Path(), out=Path("rendered"), font=Path("/usr/share/sounds/sf2/FluidR3_GM.sf2"))
options.out.mkdir(parents=True, exist_ok=True)
for table in options.root.glob("*.csv"):
    shutil.copyfile(table, options.out / table.name)
for take in sorted(options.root.resolve().glob("*.mid")):
    sound = options.out.resolve() / f"{take.stem}.flac"
    command = ["fluidsynth", "-niq", "-C0", "-g", "0.5", "-r", "22050", "-F", sound, options.font.resolve(), take]
    subprocess.run(command, check=True)
    print(sound)
