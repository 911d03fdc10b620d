#!/bin/sh
# Rebuilds the shipped two-hand models, in about three hours of one core. A stopped training resumes.
#   experiments/training/train_hands.sh LIEDER QUARTETS KEYBOARD [FOLDER] [STEPS] [BAR_STEPS]
# The first two hold the .mxl files of the OpenScore corpora, and the third what prepare_mutopia.py wrote.
# $POP names the folder that prepare_pop909.py wrote, which the bar network's second stage also learns from.
set -eu
tables=${4:-$(dirname "$0")/../../mtlm/tables}
steps=${5:-11000}
bar_steps=${6:-8000}
later_steps=$(((bar_steps + 4) / 5))
credit="Scores: OpenScore Lieder and String Quartets, CC0; the Mutopia Project, public domain and CC BY"

# Solo keyboard music is the smallest corpus and the nearest to the task, so it counts four times.
set -- "$1" "$2" "$3" "$3" "$3" "$3" --credit "$credit"
mtlm train hands "$@" --kind language -o "$tables/hands_language.safetensors"
mtlm train hands "$@" --kind bars --steps "$bar_steps" --seed 1 --checkpoint outputs/hands_bars.checkpoint \
    -o outputs/hands_bars.safetensors
mtlm train hands ${POP:+"$POP"} "$@" --credit "$credit${POP:+; POP909, MIT}" --kind bars --steps "$later_steps" --seed 2 \
    --start outputs/hands_bars.safetensors --rate 0.003 --strikes 192 --checkpoint outputs/hands_bars_2.checkpoint \
    -o "$tables/hands_bars.safetensors"
mtlm train hands "$@" --steps "$steps" --checkpoint outputs/hands_network.checkpoint \
    -o "$tables/hands_network.safetensors"
