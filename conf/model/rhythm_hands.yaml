# The two-hand system for every take, single lines too.
_target_: mtlm.pipelines.HandsTranscriber
