#!/bin/bash
# Rebuilds a table of the default multipitch system: `train_multipitch.sh piano|context`. Further arguments go to
# `mtlm train`.
#
# $MTLM_DATA holds the scores lieder/, quartets/, keyboard/ (from prepare_mutopia.py) and pop909_train/ (the MIDI files
# of the songs in melodies/train.csv.gz), and the samples library/piano/ and instruments/ (from prepare_instruments.py).
# Debian's packages: fluidsynth musescore-general-soundfont-lossless fluid-soundfont-gm timgm6mb-soundfont
set -euo pipefail
cd "$(dirname "$0")/../.."
data=${MTLM_DATA:?set MTLM_DATA to the folder of the corpora}
fonts=${SOUND_FONTS:-/usr/share/sounds/sf2}
kind=${1:-piano}
if [[ $kind == -* ]]; then kind=piano; else shift $(($# > 0)); fi

scores=("$data"/lieder "$data"/keyboard{,,} "$data"/pop909_train "$data"/quartets)
credit="Scores: OpenScore Lieder and String Quartets (CC0); the Mutopia Project (public domain and CC BY, listed in \
docs/mutopia.csv); POP909 by Z. Wang et al. (MIT)."

if [[ $kind == context ]]; then
    exec mtlm train multipitch "${scores[@]}" --kind context --steps 10800 -o mtlm/tables/note_context.safetensors \
        --credit "Trained on generated performances. $credit" "$@"
fi

sounds=()
for piano in "$data"/instruments/pianos/{splendid{,,},salamander{,,,},{headroom_close,headroom_far,upright}{,}} \
    "$data"/library/piano{,} "$fonts"/{FluidR3_GM{,},MuseScore_General_Full,TimGM6mb}.sf2; do
    sounds+=(--piano "$piano")
done
for instrument in "$data"/instruments/others/*{,,,} "$fonts"/{FluidR3_GM,MuseScore_General_Full,TimGM6mb}.sf2; do
    sounds+=(--instrument "$instrument")
done

mtlm train multipitch "${scores[@]}" "${sounds[@]}" --kind "$kind" --clips 1500 --steps 12000 \
    -o mtlm/tables/piano.safetensors --credit "Trained on generated audio. $credit Samples: the FluidR3, MuseScore \
General and TimGM6mb sound fonts; Splendid Grand Piano by Akai (public domain); Headroom Piano by Bengt Nilsson \
(CC BY 4.0); Upright Piano KW and Karoryfer Samples (CC0); Salamander Grand Piano by Alexander Holm, and N. \
Brosowsky's tonejs-instruments (CC BY 3.0)." "$@"
