# Long enough for the cue network's excerpts.
defaults: [rhythm_generated, _self_]
bars: 40
