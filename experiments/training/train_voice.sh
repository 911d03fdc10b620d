#!/bin/sh
# Rebuilds the shipped voice table.
#   experiments/training/train_voice.sh path/to/Lieder path/to/melodies/train.csv.gz [output]
set -eu
mtlm train voice "$2" "$1" -o "${3:-$(dirname "$0")/../../mtlm/tables/voice.safetensors}" \
    --credit "POP909 (Wang et al., MIT); OpenScore Lieder (CC0)"
