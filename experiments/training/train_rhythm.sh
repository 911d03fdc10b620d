#!/bin/sh
# Rebuilds the shipped rhythm tables and the networks.
#   experiments/training/train_rhythm.sh path/to/Lieder path/to/melodies/train.csv.gz [FOLDER [NETWORK_STEPS]]
set -eu
lieder=$1
melodies=$2
tables=${3:-$(dirname "$0")/../../mtlm/tables}
steps=${4:-}
pop="POP909 (Wang, Chen, Jiang, Zhang, Xu, Dai, Bin and Xia), MIT licence"

for kind in context metrical markov cues gru; do
    mtlm train rhythm "$lieder" "$melodies" --kind $kind ${steps:+--steps "$steps"} -o "$tables/rhythm_$kind.safetensors" \
        --credit "OpenScore Lieder, CC0; $pop"
done

# As in the paper, the patterns come from pop melodies alone.
mtlm train rhythm "$melodies" --kind patterns -o "$tables/rhythm_patterns.safetensors" --credit "$pop"
mtlm train rhythm "$melodies" --kind patterns --no-modifications -o "$tables/rhythm_patterns_plain.safetensors" \
    --credit "$pop"
