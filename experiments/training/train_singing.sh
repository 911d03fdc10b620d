#!/bin/sh
# Rebuilds the shipped melody tables from the POP909 training melodies.
#   experiments/training/train_singing.sh path/to/melodies/train.csv.gz [TABLE ...]
set -eu
melodies=$1
shift
wanted=" $* "
tables=$(dirname "$0")/../../mtlm/tables
credit="POP909 (Wang, Chen, Jiang, Zhang, Xu, Dai, Bin and Xia), MIT licence"

train() {
    name=$1
    shift
    case $wanted in "  " | *" $name "*)
        mtlm train singing "$melodies" -o "$tables/$name.safetensors" --credit "$credit" --device cpu "$@" ;;
    esac
}

train singing --iterations 60
train singing_no_rests --iterations 60 --no-rests
train singing_no_key --iterations 60 --no-key-relative
train singing_no_previous --iterations 60 --no-previous-pitch

train singing_gru --kind gru

train singing_markov --kind markov --no-rests --no-key-relative
for patterns in 10 30 50; do
    train singing_psp$patterns --patterns $patterns --no-rests --no-key-relative --no-previous-pitch
done
