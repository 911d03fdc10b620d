#!/bin/sh
# Trains the two-hand models anew, in about four hours of one core. A stopped training resumes.
#   experiments/training/train_hands.sh LIEDER QUARTETS KEYBOARD [FOLDER] [STEPS] [BAR_STEPS]
# The first two hold the .mxl files of the OpenScore corpora, and the third what prepare_mutopia.py wrote.
# The second stages also learn from $POLISH and $POP, the folders that prepare_polish.py and prepare_pop909.py wrote.
set -eu
tables=${4:-$(dirname "$0")/../../mtlm/tables}
steps=${5:-11000}
bar_steps=${6:-8000}
credit="Scores: OpenScore Lieder and String Quartets, CC0; the Mutopia Project, public domain and CC BY"

# Solo keyboard music is the nearest to the task, so its folders are given several times.
keyboard=$3
set -- "$1" "$2" "$3" "$3" "$3"
mtlm train hands "$@" "$keyboard" --credit "$credit" --kind language -o "$tables/hands_language.safetensors"
mtlm train hands "$@" "$keyboard" --steps "$steps" --checkpoint outputs/hands_network.checkpoint \
    -o outputs/hands_network.safetensors
mtlm train hands "$@" "$keyboard" --kind bars --steps "$bar_steps" --seed 1 --checkpoint outputs/hands_bars.checkpoint \
    -o outputs/hands_bars.safetensors

# The second stages have longer excerpts and lower rates.
credit="$credit${POP:+; POP909, MIT}"
mtlm train hands ${POP:+"$POP"} "$@" "$keyboard" --credit "$credit" --kind bars --steps $(((bar_steps + 4) / 5)) \
    --seed 2 --rate 0.003 --strikes 192 --start outputs/hands_bars.safetensors \
    --checkpoint outputs/hands_bars_2.checkpoint -o "$tables/hands_bars.safetensors"

credit="$credit${POLISH:+; the Fryderyk Chopin Institute, CC BY 4.0}"
mtlm train hands "$@" ${POLISH:+"$POLISH" "$POLISH"} ${POP:+"$POP"} --credit "$credit" --steps $((steps * 144 / 110)) \
    --seed 3 --rate 0.009 --strikes 192 --bfloat16 --start outputs/hands_network.safetensors \
    --checkpoint outputs/hands_network_2.checkpoint -o "$tables/hands_network.safetensors"
