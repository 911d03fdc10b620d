#!/bin/bash
# Trains a network like mtlm/tables/voice_finder.safetensors, in its place. Further arguments go to `mtlm train`.
# The shipped weights took several runs, which docs/songs.md lists.
#
# $MTLM_DATA holds melodies/train.csv.gz, and speech/ from prepare_speech.py.
# Debian's packages: fluidsynth musescore-general-soundfont-lossless fluid-soundfont-gm timgm6mb-soundfont
set -euo pipefail
cd "$(dirname "$0")/../.."
data=${MTLM_DATA:?set MTLM_DATA to the folder of the corpora}
fonts=${SOUND_FONTS:-/usr/share/sounds/sf2}

sources=()
for speaker in "$data"/speech/*; do sources+=(--speech "$speaker"); done
for font in "$fonts"/{FluidR3_GM,MuseScore_General_Full,TimGM6mb}.sf2; do sources+=(--font "$font"); done

mtlm train songs "$data/melodies/train.csv.gz" "${sources[@]}" -o mtlm/tables/voice_finder.safetensors --credit \
    "Trained on generated audio. Melodies: POP909 by Z. Wang et al. (MIT). Speech: the Piper voices ljspeech, john and \
cori, from recordings in the public domain, and the CMU Flite voices awb, kal16, rms and slt. Bands: the \
FluidR3, MuseScore General and TimGM6mb sound fonts." "$@"
