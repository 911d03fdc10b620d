# Note values in a row, as in the paper: no metre, bar lines or rests.
_target_: mtlm.pipelines.VoiceTranscriber
bars: null
