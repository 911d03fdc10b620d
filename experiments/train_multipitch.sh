#!/bin/bash
# Rebuilds mtlm/tables/piano.safetensors. Further arguments go to `mtlm train`.
#
# $MTLM_DATA holds lieder/ (the OpenScore Lieder corpus), library/piano/ and library/piano_salamander/.
# Debian's packages: fluidsynth musescore-general-soundfont-lossless fluid-soundfont-gm timgm6mb-soundfont
set -euo pipefail
cd "$(dirname "$0")/.."
data=${MTLM_DATA:?set MTLM_DATA to the folder of the corpora}
fonts=${SOUND_FONTS:-/usr/share/sounds/sf2}

pianos=()
for piano in \
    "$fonts"/FluidR3_GM.sf2 "$fonts"/TimGM6mb.sf2 \
    "$fonts"/MuseScore_General_Full.sf2{,,} "$data"/library/piano{,} "$data"/library/piano_salamander{,}; do
    pianos+=(--piano "$piano")
done

mtlm train multipitch "$data/lieder" "${pianos[@]}" -o mtlm/tables/piano.safetensors --credit \
    "Trained on generated audio. Scores: OpenScore Lieder (CC0). Pianos: the FluidR3, MuseScore General and TimGM6mb \
sound fonts; Versilian Studios' community samples, edited by N. Brosowsky (CC BY 3.0); Salamander Grand Piano by \
Alexander Holm (CC BY 3.0)." "$@"
