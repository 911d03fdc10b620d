names:
  mtlm.analysis:Runs: entries
  mtlm.analysis:Runs.by_condition: self measure
  mtlm.analysis:Runs.compare: self measure baseline
  mtlm.analysis:Runs.notes: self condition= piece= data=
  mtlm.analysis:load_runs: '*folders'
  mtlm.analysis:note_table: estimate reference
  mtlm.api:Result: notes meter= meter_changes= tempo= key_fifths= chords= contour= beats= log_prob= alternatives= diagnostics=
    title= inputs= * key_changes= swing= remarks= pedal= tempo_marks= bar_confidence= parts= command= corrections=
  mtlm.api:Result.alternatives: null
  mtlm.api:Result.audio: self
  mtlm.api:Result.bar_confidence: null
  mtlm.api:Result.beats: null
  mtlm.api:Result.chords: null
  mtlm.api:Result.command: null
  mtlm.api:Result.contour: null
  mtlm.api:Result.inputs: null
  mtlm.api:Result.key_changes: null
  mtlm.api:Result.key_fifths: null
  mtlm.api:Result.log_prob: null
  mtlm.api:Result.meter: null
  mtlm.api:Result.meter_changes: null
  mtlm.api:Result.of: null
  mtlm.api:Result.parts: null
  mtlm.api:Result.pedal: null
  mtlm.api:Result.plot: self ax=
  mtlm.api:Result.remarks: null
  mtlm.api:Result.review: self height=
  mtlm.api:Result.save: self path * sync=
  mtlm.api:Result.score: self
  mtlm.api:Result.score_beats: self
  mtlm.api:Result.swing: null
  mtlm.api:Result.tempo: null
  mtlm.api:Result.tempo_map: self
  mtlm.api:Result.tempo_marks: null
  mtlm.api:Result.title: null
  mtlm.api:Result.titled: null
  mtlm.api:decode: frames onsets= hop_s= lowest_pitch= * lengths= logits= context=
  mtlm.api:transcribe: source system * inference= seed= device= progress= **options
  mtlm.api:transcribe_batch: sources system * inference= seed= device= batch_size= memory_gb= progress= **options
  mtlm.cli.tasks.chord_induction:ChordInduction: corpus
  mtlm.cli.tasks.chord_induction:ChordInduction.batches: self model
  mtlm.cli.tasks.chord_induction:ChordInduction.evaluate: self model inference piece seed stem
  mtlm.cli.tasks.chord_induction:ChordInduction.report: self trials folder
  mtlm.cli.tasks.chord_induction:ChordInduction.system_of: self model
  mtlm.cli.tasks.chord_induction:ChordInduction.transcribe: self model inference piece seed stem
  mtlm.cli.tasks.corruption:Corruption: counts=
  mtlm.cli.tasks.corruption:Corruption.batches: self model
  mtlm.cli.tasks.corruption:Corruption.evaluate: self model inference piece seed stem
  mtlm.cli.tasks.corruption:Corruption.report: self trials folder
  mtlm.cli.tasks.corruption:Corruption.system_of: self model
  mtlm.cli.tasks.corruption:Corruption.transcribe: self model inference piece seed stem
  mtlm.cli.tasks:Task: ''
  mtlm.cli.tasks:Task.batches: self model
  mtlm.cli.tasks:Task.evaluate: self model inference piece seed stem
  mtlm.cli.tasks:Task.report: self trials folder
  mtlm.cli.tasks:Task.system_of: self model
  mtlm.cli.tasks:Task.transcribe: self model inference piece seed stem
  mtlm.cli.tasks:Trial: data condition piece scores
  mtlm.cli.training:BarsTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache=
    tensorboard= batch= strikes= simulated= width=
  mtlm.cli.training:BarsTraining.accumulate: null
  mtlm.cli.training:BarsTraining.batch: null
  mtlm.cli.training:BarsTraining.cache: null
  mtlm.cli.training:BarsTraining.every: null
  mtlm.cli.training:BarsTraining.files: self
  mtlm.cli.training:BarsTraining.fold: null
  mtlm.cli.training:BarsTraining.folds: null
  mtlm.cli.training:BarsTraining.learn: self taught held_out workspace
  mtlm.cli.training:BarsTraining.patience: null
  mtlm.cli.training:BarsTraining.prepare: self model
  mtlm.cli.training:BarsTraining.rate: null
  mtlm.cli.training:BarsTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:BarsTraining.simulated: null
  mtlm.cli.training:BarsTraining.split: self model names
  mtlm.cli.training:BarsTraining.start: null
  mtlm.cli.training:BarsTraining.steps: null
  mtlm.cli.training:BarsTraining.strikes: null
  mtlm.cli.training:BarsTraining.suffixes: null
  mtlm.cli.training:BarsTraining.systems: null
  mtlm.cli.training:BarsTraining.tensorboard: null
  mtlm.cli.training:BarsTraining.transcribes: self system corpus
  mtlm.cli.training:BarsTraining.validation: null
  mtlm.cli.training:BarsTraining.width: null
  mtlm.cli.training:BarsTraining.work: null
  mtlm.cli.training:ChordNetworkTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start=
    cache= tensorboard=
  mtlm.cli.training:ChordNetworkTraining.accumulate: null
  mtlm.cli.training:ChordNetworkTraining.cache: null
  mtlm.cli.training:ChordNetworkTraining.every: null
  mtlm.cli.training:ChordNetworkTraining.files: self
  mtlm.cli.training:ChordNetworkTraining.fold: null
  mtlm.cli.training:ChordNetworkTraining.folds: null
  mtlm.cli.training:ChordNetworkTraining.learn: self taught held_out workspace
  mtlm.cli.training:ChordNetworkTraining.patience: null
  mtlm.cli.training:ChordNetworkTraining.prepare: self model
  mtlm.cli.training:ChordNetworkTraining.rate: null
  mtlm.cli.training:ChordNetworkTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:ChordNetworkTraining.split: self model names
  mtlm.cli.training:ChordNetworkTraining.start: null
  mtlm.cli.training:ChordNetworkTraining.steps: null
  mtlm.cli.training:ChordNetworkTraining.suffixes: null
  mtlm.cli.training:ChordNetworkTraining.systems: null
  mtlm.cli.training:ChordNetworkTraining.tensorboard: null
  mtlm.cli.training:ChordNetworkTraining.transcribes: self system corpus
  mtlm.cli.training:ChordNetworkTraining.validation: null
  mtlm.cli.training:ChordNetworkTraining.work: null
  mtlm.cli.training:ChordTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache=
    tensorboard= language batch= labels=
  mtlm.cli.training:ChordTraining.accumulate: null
  mtlm.cli.training:ChordTraining.batch: null
  mtlm.cli.training:ChordTraining.cache: null
  mtlm.cli.training:ChordTraining.every: null
  mtlm.cli.training:ChordTraining.files: self
  mtlm.cli.training:ChordTraining.fold: null
  mtlm.cli.training:ChordTraining.folds: null
  mtlm.cli.training:ChordTraining.labels: null
  mtlm.cli.training:ChordTraining.learn: self taught held_out workspace
  mtlm.cli.training:ChordTraining.patience: null
  mtlm.cli.training:ChordTraining.prepare: self model
  mtlm.cli.training:ChordTraining.rate: null
  mtlm.cli.training:ChordTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:ChordTraining.split: self model names
  mtlm.cli.training:ChordTraining.start: null
  mtlm.cli.training:ChordTraining.steps: null
  mtlm.cli.training:ChordTraining.suffixes: null
  mtlm.cli.training:ChordTraining.systems: null
  mtlm.cli.training:ChordTraining.tensorboard: null
  mtlm.cli.training:ChordTraining.transcribes: self system corpus
  mtlm.cli.training:ChordTraining.validation: null
  mtlm.cli.training:ChordTraining.work: null
  mtlm.cli.training:ContextTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache=
    tensorboard= batch=
  mtlm.cli.training:ContextTraining.accumulate: null
  mtlm.cli.training:ContextTraining.batch: null
  mtlm.cli.training:ContextTraining.cache: null
  mtlm.cli.training:ContextTraining.every: null
  mtlm.cli.training:ContextTraining.files: self
  mtlm.cli.training:ContextTraining.fold: null
  mtlm.cli.training:ContextTraining.folds: null
  mtlm.cli.training:ContextTraining.learn: self taught held_out workspace
  mtlm.cli.training:ContextTraining.patience: null
  mtlm.cli.training:ContextTraining.prepare: self model
  mtlm.cli.training:ContextTraining.rate: null
  mtlm.cli.training:ContextTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:ContextTraining.split: self model names
  mtlm.cli.training:ContextTraining.start: null
  mtlm.cli.training:ContextTraining.steps: null
  mtlm.cli.training:ContextTraining.suffixes: null
  mtlm.cli.training:ContextTraining.systems: null
  mtlm.cli.training:ContextTraining.tensorboard: null
  mtlm.cli.training:ContextTraining.transcribes: self system corpus
  mtlm.cli.training:ContextTraining.validation: null
  mtlm.cli.training:ContextTraining.work: null
  mtlm.cli.training:CueTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache=
    tensorboard= batch=
  mtlm.cli.training:CueTraining.accumulate: null
  mtlm.cli.training:CueTraining.batch: null
  mtlm.cli.training:CueTraining.cache: null
  mtlm.cli.training:CueTraining.every: null
  mtlm.cli.training:CueTraining.files: self
  mtlm.cli.training:CueTraining.fold: null
  mtlm.cli.training:CueTraining.folds: null
  mtlm.cli.training:CueTraining.learn: self taught held_out workspace
  mtlm.cli.training:CueTraining.patience: null
  mtlm.cli.training:CueTraining.prepare: self model
  mtlm.cli.training:CueTraining.rate: null
  mtlm.cli.training:CueTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:CueTraining.split: self model names
  mtlm.cli.training:CueTraining.start: null
  mtlm.cli.training:CueTraining.steps: null
  mtlm.cli.training:CueTraining.suffixes: null
  mtlm.cli.training:CueTraining.systems: null
  mtlm.cli.training:CueTraining.tensorboard: null
  mtlm.cli.training:CueTraining.transcribes: self system corpus
  mtlm.cli.training:CueTraining.validation: null
  mtlm.cli.training:CueTraining.work: null
  mtlm.cli.training:GeneratedPianoTraining: steps= rate= clips= frames= folds= fold= validation= width= depth= every= bfloat16=
    * work= patience= accumulate= start= cache= tensorboard= pianos= instruments= recordings= seconds=
  mtlm.cli.training:GeneratedPianoTraining.accumulate: null
  mtlm.cli.training:GeneratedPianoTraining.bfloat16: null
  mtlm.cli.training:GeneratedPianoTraining.cache: null
  mtlm.cli.training:GeneratedPianoTraining.clips: null
  mtlm.cli.training:GeneratedPianoTraining.depth: null
  mtlm.cli.training:GeneratedPianoTraining.every: null
  mtlm.cli.training:GeneratedPianoTraining.files: self
  mtlm.cli.training:GeneratedPianoTraining.fold: null
  mtlm.cli.training:GeneratedPianoTraining.folds: null
  mtlm.cli.training:GeneratedPianoTraining.frames: null
  mtlm.cli.training:GeneratedPianoTraining.instruments: null
  mtlm.cli.training:GeneratedPianoTraining.learn: self taught held_out workspace
  mtlm.cli.training:GeneratedPianoTraining.patience: null
  mtlm.cli.training:GeneratedPianoTraining.pianos: null
  mtlm.cli.training:GeneratedPianoTraining.prepare: self model
  mtlm.cli.training:GeneratedPianoTraining.rate: null
  mtlm.cli.training:GeneratedPianoTraining.recordings: null
  mtlm.cli.training:GeneratedPianoTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:GeneratedPianoTraining.seconds: null
  mtlm.cli.training:GeneratedPianoTraining.split: self model names
  mtlm.cli.training:GeneratedPianoTraining.start: null
  mtlm.cli.training:GeneratedPianoTraining.steps: null
  mtlm.cli.training:GeneratedPianoTraining.suffixes: null
  mtlm.cli.training:GeneratedPianoTraining.systems: null
  mtlm.cli.training:GeneratedPianoTraining.tensorboard: null
  mtlm.cli.training:GeneratedPianoTraining.transcribes: self system corpus
  mtlm.cli.training:GeneratedPianoTraining.validation: null
  mtlm.cli.training:GeneratedPianoTraining.width: null
  mtlm.cli.training:GeneratedPianoTraining.work: null
  mtlm.cli.training:HandsLanguageTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start=
    cache= tensorboard= language batch=
  mtlm.cli.training:HandsLanguageTraining.accumulate: null
  mtlm.cli.training:HandsLanguageTraining.batch: null
  mtlm.cli.training:HandsLanguageTraining.cache: null
  mtlm.cli.training:HandsLanguageTraining.every: null
  mtlm.cli.training:HandsLanguageTraining.files: self
  mtlm.cli.training:HandsLanguageTraining.fold: null
  mtlm.cli.training:HandsLanguageTraining.folds: null
  mtlm.cli.training:HandsLanguageTraining.learn: self taught held_out workspace
  mtlm.cli.training:HandsLanguageTraining.patience: null
  mtlm.cli.training:HandsLanguageTraining.prepare: self model
  mtlm.cli.training:HandsLanguageTraining.rate: null
  mtlm.cli.training:HandsLanguageTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:HandsLanguageTraining.split: self model names
  mtlm.cli.training:HandsLanguageTraining.start: null
  mtlm.cli.training:HandsLanguageTraining.steps: null
  mtlm.cli.training:HandsLanguageTraining.suffixes: null
  mtlm.cli.training:HandsLanguageTraining.systems: null
  mtlm.cli.training:HandsLanguageTraining.tensorboard: null
  mtlm.cli.training:HandsLanguageTraining.transcribes: self system corpus
  mtlm.cli.training:HandsLanguageTraining.validation: null
  mtlm.cli.training:HandsLanguageTraining.work: null
  mtlm.cli.training:HandsTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache=
    tensorboard= batch= strikes= simulated= width=
  mtlm.cli.training:HandsTraining.accumulate: null
  mtlm.cli.training:HandsTraining.batch: null
  mtlm.cli.training:HandsTraining.cache: null
  mtlm.cli.training:HandsTraining.every: null
  mtlm.cli.training:HandsTraining.files: self
  mtlm.cli.training:HandsTraining.fold: null
  mtlm.cli.training:HandsTraining.folds: null
  mtlm.cli.training:HandsTraining.learn: self taught held_out workspace
  mtlm.cli.training:HandsTraining.patience: null
  mtlm.cli.training:HandsTraining.prepare: self model
  mtlm.cli.training:HandsTraining.rate: null
  mtlm.cli.training:HandsTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:HandsTraining.simulated: null
  mtlm.cli.training:HandsTraining.split: self model names
  mtlm.cli.training:HandsTraining.start: null
  mtlm.cli.training:HandsTraining.steps: null
  mtlm.cli.training:HandsTraining.strikes: null
  mtlm.cli.training:HandsTraining.suffixes: null
  mtlm.cli.training:HandsTraining.systems: null
  mtlm.cli.training:HandsTraining.tensorboard: null
  mtlm.cli.training:HandsTraining.transcribes: self system corpus
  mtlm.cli.training:HandsTraining.validation: null
  mtlm.cli.training:HandsTraining.width: null
  mtlm.cli.training:HandsTraining.work: null
  mtlm.cli.training:MelodyTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache=
    tensorboard= language batch= meter= iterations=
  mtlm.cli.training:MelodyTraining.accumulate: null
  mtlm.cli.training:MelodyTraining.batch: null
  mtlm.cli.training:MelodyTraining.cache: null
  mtlm.cli.training:MelodyTraining.every: null
  mtlm.cli.training:MelodyTraining.files: self
  mtlm.cli.training:MelodyTraining.fold: null
  mtlm.cli.training:MelodyTraining.folds: null
  mtlm.cli.training:MelodyTraining.iterations: null
  mtlm.cli.training:MelodyTraining.learn: self taught held_out workspace
  mtlm.cli.training:MelodyTraining.meter: null
  mtlm.cli.training:MelodyTraining.patience: null
  mtlm.cli.training:MelodyTraining.prepare: self model
  mtlm.cli.training:MelodyTraining.rate: null
  mtlm.cli.training:MelodyTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:MelodyTraining.split: self model names
  mtlm.cli.training:MelodyTraining.start: null
  mtlm.cli.training:MelodyTraining.steps: null
  mtlm.cli.training:MelodyTraining.suffixes: null
  mtlm.cli.training:MelodyTraining.systems: null
  mtlm.cli.training:MelodyTraining.tensorboard: null
  mtlm.cli.training:MelodyTraining.transcribes: self system corpus
  mtlm.cli.training:MelodyTraining.validation: null
  mtlm.cli.training:MelodyTraining.work: null
  mtlm.cli.training:NeuralMelodyTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start=
    cache= tensorboard= hidden= lags= tatums=
  mtlm.cli.training:NeuralMelodyTraining.accumulate: null
  mtlm.cli.training:NeuralMelodyTraining.cache: null
  mtlm.cli.training:NeuralMelodyTraining.every: null
  mtlm.cli.training:NeuralMelodyTraining.files: self
  mtlm.cli.training:NeuralMelodyTraining.fold: null
  mtlm.cli.training:NeuralMelodyTraining.folds: null
  mtlm.cli.training:NeuralMelodyTraining.hidden: null
  mtlm.cli.training:NeuralMelodyTraining.lags: null
  mtlm.cli.training:NeuralMelodyTraining.learn: self taught held_out workspace
  mtlm.cli.training:NeuralMelodyTraining.patience: null
  mtlm.cli.training:NeuralMelodyTraining.prepare: self model
  mtlm.cli.training:NeuralMelodyTraining.rate: null
  mtlm.cli.training:NeuralMelodyTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:NeuralMelodyTraining.split: self model names
  mtlm.cli.training:NeuralMelodyTraining.start: null
  mtlm.cli.training:NeuralMelodyTraining.steps: null
  mtlm.cli.training:NeuralMelodyTraining.suffixes: null
  mtlm.cli.training:NeuralMelodyTraining.systems: null
  mtlm.cli.training:NeuralMelodyTraining.tatums: null
  mtlm.cli.training:NeuralMelodyTraining.tensorboard: null
  mtlm.cli.training:NeuralMelodyTraining.transcribes: self system corpus
  mtlm.cli.training:NeuralMelodyTraining.validation: null
  mtlm.cli.training:NeuralMelodyTraining.work: null
  mtlm.cli.training:NeuralRhythmTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start=
    cache= tensorboard= hidden= lags=
  mtlm.cli.training:NeuralRhythmTraining.accumulate: null
  mtlm.cli.training:NeuralRhythmTraining.cache: null
  mtlm.cli.training:NeuralRhythmTraining.every: null
  mtlm.cli.training:NeuralRhythmTraining.files: self
  mtlm.cli.training:NeuralRhythmTraining.fold: null
  mtlm.cli.training:NeuralRhythmTraining.folds: null
  mtlm.cli.training:NeuralRhythmTraining.hidden: null
  mtlm.cli.training:NeuralRhythmTraining.lags: null
  mtlm.cli.training:NeuralRhythmTraining.learn: self taught held_out workspace
  mtlm.cli.training:NeuralRhythmTraining.patience: null
  mtlm.cli.training:NeuralRhythmTraining.prepare: self model
  mtlm.cli.training:NeuralRhythmTraining.rate: null
  mtlm.cli.training:NeuralRhythmTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:NeuralRhythmTraining.split: self model names
  mtlm.cli.training:NeuralRhythmTraining.start: null
  mtlm.cli.training:NeuralRhythmTraining.steps: null
  mtlm.cli.training:NeuralRhythmTraining.suffixes: null
  mtlm.cli.training:NeuralRhythmTraining.systems: null
  mtlm.cli.training:NeuralRhythmTraining.tensorboard: null
  mtlm.cli.training:NeuralRhythmTraining.transcribes: self system corpus
  mtlm.cli.training:NeuralRhythmTraining.validation: null
  mtlm.cli.training:NeuralRhythmTraining.work: null
  mtlm.cli.training:PianoTraining: steps= rate= clips= frames= folds= fold= validation= width= depth= every= bfloat16= * work=
    patience= accumulate= start= cache= tensorboard=
  mtlm.cli.training:PianoTraining.accumulate: null
  mtlm.cli.training:PianoTraining.bfloat16: null
  mtlm.cli.training:PianoTraining.cache: null
  mtlm.cli.training:PianoTraining.clips: null
  mtlm.cli.training:PianoTraining.depth: null
  mtlm.cli.training:PianoTraining.every: null
  mtlm.cli.training:PianoTraining.files: self
  mtlm.cli.training:PianoTraining.fold: null
  mtlm.cli.training:PianoTraining.folds: null
  mtlm.cli.training:PianoTraining.frames: null
  mtlm.cli.training:PianoTraining.learn: self taught held_out workspace
  mtlm.cli.training:PianoTraining.patience: null
  mtlm.cli.training:PianoTraining.prepare: self model
  mtlm.cli.training:PianoTraining.rate: null
  mtlm.cli.training:PianoTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:PianoTraining.split: self model names
  mtlm.cli.training:PianoTraining.start: null
  mtlm.cli.training:PianoTraining.steps: null
  mtlm.cli.training:PianoTraining.suffixes: null
  mtlm.cli.training:PianoTraining.systems: null
  mtlm.cli.training:PianoTraining.tensorboard: null
  mtlm.cli.training:PianoTraining.transcribes: self system corpus
  mtlm.cli.training:PianoTraining.validation: null
  mtlm.cli.training:PianoTraining.width: null
  mtlm.cli.training:PianoTraining.work: null
  mtlm.cli.training:RhythmTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache=
    tensorboard= language batch=
  mtlm.cli.training:RhythmTraining.accumulate: null
  mtlm.cli.training:RhythmTraining.batch: null
  mtlm.cli.training:RhythmTraining.cache: null
  mtlm.cli.training:RhythmTraining.every: null
  mtlm.cli.training:RhythmTraining.files: self
  mtlm.cli.training:RhythmTraining.fold: null
  mtlm.cli.training:RhythmTraining.folds: null
  mtlm.cli.training:RhythmTraining.learn: self taught held_out workspace
  mtlm.cli.training:RhythmTraining.patience: null
  mtlm.cli.training:RhythmTraining.prepare: self model
  mtlm.cli.training:RhythmTraining.rate: null
  mtlm.cli.training:RhythmTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:RhythmTraining.split: self model names
  mtlm.cli.training:RhythmTraining.start: null
  mtlm.cli.training:RhythmTraining.steps: null
  mtlm.cli.training:RhythmTraining.suffixes: null
  mtlm.cli.training:RhythmTraining.systems: null
  mtlm.cli.training:RhythmTraining.tensorboard: null
  mtlm.cli.training:RhythmTraining.transcribes: self system corpus
  mtlm.cli.training:RhythmTraining.validation: null
  mtlm.cli.training:RhythmTraining.work: null
  mtlm.cli.training:Training: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache= tensorboard=
  mtlm.cli.training:Training.accumulate: null
  mtlm.cli.training:Training.cache: null
  mtlm.cli.training:Training.every: null
  mtlm.cli.training:Training.files: self
  mtlm.cli.training:Training.fold: null
  mtlm.cli.training:Training.folds: null
  mtlm.cli.training:Training.learn: self taught held_out workspace
  mtlm.cli.training:Training.patience: null
  mtlm.cli.training:Training.prepare: self model
  mtlm.cli.training:Training.rate: null
  mtlm.cli.training:Training.run: self model taught held_out folder seed device
  mtlm.cli.training:Training.split: self model names
  mtlm.cli.training:Training.start: null
  mtlm.cli.training:Training.steps: null
  mtlm.cli.training:Training.suffixes: null
  mtlm.cli.training:Training.systems: null
  mtlm.cli.training:Training.tensorboard: null
  mtlm.cli.training:Training.transcribes: self system corpus
  mtlm.cli.training:Training.validation: null
  mtlm.cli.training:Training.work: null
  mtlm.cli.training:VoiceFinderTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start=
    cache= tensorboard= speech= fonts= takes= seconds= batch= bfloat16=
  mtlm.cli.training:VoiceFinderTraining.accumulate: null
  mtlm.cli.training:VoiceFinderTraining.batch: null
  mtlm.cli.training:VoiceFinderTraining.bfloat16: null
  mtlm.cli.training:VoiceFinderTraining.cache: null
  mtlm.cli.training:VoiceFinderTraining.every: null
  mtlm.cli.training:VoiceFinderTraining.files: self
  mtlm.cli.training:VoiceFinderTraining.fold: null
  mtlm.cli.training:VoiceFinderTraining.folds: null
  mtlm.cli.training:VoiceFinderTraining.fonts: null
  mtlm.cli.training:VoiceFinderTraining.learn: self taught held_out workspace
  mtlm.cli.training:VoiceFinderTraining.patience: null
  mtlm.cli.training:VoiceFinderTraining.prepare: self model
  mtlm.cli.training:VoiceFinderTraining.rate: null
  mtlm.cli.training:VoiceFinderTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:VoiceFinderTraining.seconds: null
  mtlm.cli.training:VoiceFinderTraining.speech: null
  mtlm.cli.training:VoiceFinderTraining.split: self model names
  mtlm.cli.training:VoiceFinderTraining.start: null
  mtlm.cli.training:VoiceFinderTraining.steps: null
  mtlm.cli.training:VoiceFinderTraining.suffixes: null
  mtlm.cli.training:VoiceFinderTraining.systems: null
  mtlm.cli.training:VoiceFinderTraining.takes: null
  mtlm.cli.training:VoiceFinderTraining.tensorboard: null
  mtlm.cli.training:VoiceFinderTraining.transcribes: self system corpus
  mtlm.cli.training:VoiceFinderTraining.validation: null
  mtlm.cli.training:VoiceFinderTraining.work: null
  mtlm.cli.training:VoiceTraining: steps= rate= folds= fold= validation= every= * work= patience= accumulate= start= cache=
    tensorboard= language batch=
  mtlm.cli.training:VoiceTraining.accumulate: null
  mtlm.cli.training:VoiceTraining.batch: null
  mtlm.cli.training:VoiceTraining.cache: null
  mtlm.cli.training:VoiceTraining.every: null
  mtlm.cli.training:VoiceTraining.files: self
  mtlm.cli.training:VoiceTraining.fold: null
  mtlm.cli.training:VoiceTraining.folds: null
  mtlm.cli.training:VoiceTraining.learn: self taught held_out workspace
  mtlm.cli.training:VoiceTraining.patience: null
  mtlm.cli.training:VoiceTraining.prepare: self model
  mtlm.cli.training:VoiceTraining.rate: null
  mtlm.cli.training:VoiceTraining.run: self model taught held_out folder seed device
  mtlm.cli.training:VoiceTraining.split: self model names
  mtlm.cli.training:VoiceTraining.start: null
  mtlm.cli.training:VoiceTraining.steps: null
  mtlm.cli.training:VoiceTraining.suffixes: null
  mtlm.cli.training:VoiceTraining.systems: null
  mtlm.cli.training:VoiceTraining.tensorboard: null
  mtlm.cli.training:VoiceTraining.transcribes: self system corpus
  mtlm.cli.training:VoiceTraining.validation: null
  mtlm.cli.training:VoiceTraining.work: null
  mtlm.cli:main: argv=
  mtlm.datasets.asap:Asap: root split= give_meter=
  mtlm.datasets.asap:Asap.generated: null
  mtlm.datasets.asap:Asap.load: self name
  mtlm.datasets.asap:Asap.missing: self
  mtlm.datasets.asap:Asap.names: self
  mtlm.datasets.asap:Asap.systems: null
  mtlm.datasets.chords:LabelledChords: root
  mtlm.datasets.chords:LabelledChords.generated: null
  mtlm.datasets.chords:LabelledChords.load: self name
  mtlm.datasets.chords:LabelledChords.missing: self
  mtlm.datasets.chords:LabelledChords.names: self
  mtlm.datasets.chords:LabelledChords.systems: null
  mtlm.datasets.folder:Example: ''
  mtlm.datasets.folder:Example.generated: null
  mtlm.datasets.folder:Example.load: self name
  mtlm.datasets.folder:Example.missing: self
  mtlm.datasets.folder:Example.names: self
  mtlm.datasets.folder:Example.systems: null
  mtlm.datasets.folder:Folder: root system library=
  mtlm.datasets.folder:Folder.generated: null
  mtlm.datasets.folder:Folder.load: self name
  mtlm.datasets.folder:Folder.missing: self
  mtlm.datasets.folder:Folder.names: self
  mtlm.datasets.folder:Folder.systems: null
  mtlm.datasets.generated:GeneratedChords: count= bars= seed=
  mtlm.datasets.generated:GeneratedChords.bars: null
  mtlm.datasets.generated:GeneratedChords.count: null
  mtlm.datasets.generated:GeneratedChords.generated: null
  mtlm.datasets.generated:GeneratedChords.load: self name
  mtlm.datasets.generated:GeneratedChords.missing: self
  mtlm.datasets.generated:GeneratedChords.names: self
  mtlm.datasets.generated:GeneratedChords.seed: null
  mtlm.datasets.generated:GeneratedChords.systems: null
  mtlm.datasets.generated:GeneratedExcerpts: count= bars= seed=
  mtlm.datasets.generated:GeneratedExcerpts.bars: null
  mtlm.datasets.generated:GeneratedExcerpts.count: null
  mtlm.datasets.generated:GeneratedExcerpts.generated: null
  mtlm.datasets.generated:GeneratedExcerpts.load: self name
  mtlm.datasets.generated:GeneratedExcerpts.missing: self
  mtlm.datasets.generated:GeneratedExcerpts.names: self
  mtlm.datasets.generated:GeneratedExcerpts.seed: null
  mtlm.datasets.generated:GeneratedExcerpts.systems: null
  mtlm.datasets.generated:GeneratedHands: count= bars= seed= give_meter=
  mtlm.datasets.generated:GeneratedHands.bars: null
  mtlm.datasets.generated:GeneratedHands.count: null
  mtlm.datasets.generated:GeneratedHands.generated: null
  mtlm.datasets.generated:GeneratedHands.give_meter: null
  mtlm.datasets.generated:GeneratedHands.load: self name
  mtlm.datasets.generated:GeneratedHands.missing: self
  mtlm.datasets.generated:GeneratedHands.names: self
  mtlm.datasets.generated:GeneratedHands.seed: null
  mtlm.datasets.generated:GeneratedHands.systems: null
  mtlm.datasets.generated:GeneratedLines: count= bars= seed=
  mtlm.datasets.generated:GeneratedLines.bars: null
  mtlm.datasets.generated:GeneratedLines.count: null
  mtlm.datasets.generated:GeneratedLines.generated: null
  mtlm.datasets.generated:GeneratedLines.load: self name
  mtlm.datasets.generated:GeneratedLines.missing: self
  mtlm.datasets.generated:GeneratedLines.names: self
  mtlm.datasets.generated:GeneratedLines.seed: null
  mtlm.datasets.generated:GeneratedLines.systems: null
  mtlm.datasets.generated:GeneratedMelodies: count= bars= seed=
  mtlm.datasets.generated:GeneratedMelodies.bars: null
  mtlm.datasets.generated:GeneratedMelodies.count: null
  mtlm.datasets.generated:GeneratedMelodies.generated: null
  mtlm.datasets.generated:GeneratedMelodies.load: self name
  mtlm.datasets.generated:GeneratedMelodies.missing: self
  mtlm.datasets.generated:GeneratedMelodies.names: self
  mtlm.datasets.generated:GeneratedMelodies.seed: null
  mtlm.datasets.generated:GeneratedMelodies.systems: null
  mtlm.datasets.generated:GeneratedMixes: count= bars= seed=
  mtlm.datasets.generated:GeneratedMixes.bars: null
  mtlm.datasets.generated:GeneratedMixes.count: null
  mtlm.datasets.generated:GeneratedMixes.generated: null
  mtlm.datasets.generated:GeneratedMixes.load: self name
  mtlm.datasets.generated:GeneratedMixes.missing: self
  mtlm.datasets.generated:GeneratedMixes.names: self
  mtlm.datasets.generated:GeneratedMixes.seed: null
  mtlm.datasets.generated:GeneratedMixes.systems: null
  mtlm.datasets.generated:GeneratedPiano: count= bars= seed=
  mtlm.datasets.generated:GeneratedPiano.bars: null
  mtlm.datasets.generated:GeneratedPiano.count: null
  mtlm.datasets.generated:GeneratedPiano.generated: null
  mtlm.datasets.generated:GeneratedPiano.load: self name
  mtlm.datasets.generated:GeneratedPiano.missing: self
  mtlm.datasets.generated:GeneratedPiano.names: self
  mtlm.datasets.generated:GeneratedPiano.seed: null
  mtlm.datasets.generated:GeneratedPiano.systems: null
  mtlm.datasets.generated:GeneratedVoices: count= bars= seed=
  mtlm.datasets.generated:GeneratedVoices.bars: null
  mtlm.datasets.generated:GeneratedVoices.count: null
  mtlm.datasets.generated:GeneratedVoices.generated: null
  mtlm.datasets.generated:GeneratedVoices.load: self name
  mtlm.datasets.generated:GeneratedVoices.missing: self
  mtlm.datasets.generated:GeneratedVoices.names: self
  mtlm.datasets.generated:GeneratedVoices.seed: null
  mtlm.datasets.generated:GeneratedVoices.systems: null
  mtlm.datasets.generated_piano:Instrument: notes is_piano= layers=
  mtlm.datasets.generated_piano:Instrument.is_piano: null
  mtlm.datasets.generated_piano:Instrument.nearest: self pitch
  mtlm.datasets.generated_piano:Instrument.sustains: null
  mtlm.datasets.generated_piano:Instrument.touches: null
  mtlm.datasets.generated_piano:from_folder: folder is_piano=
  mtlm.datasets.generated_piano:from_partials: rng length_s= step=
  mtlm.datasets.generated_piano:from_sound_font: font program= velocity= * keys= length_s=
  mtlm.datasets.generated_piano:perform: staves seconds rng
  mtlm.datasets.generated_piano:record: notes instrument seconds rng
  mtlm.datasets.match:MatchFiles: root notes=
  mtlm.datasets.match:MatchFiles.generated: null
  mtlm.datasets.match:MatchFiles.load: self name
  mtlm.datasets.match:MatchFiles.missing: self
  mtlm.datasets.match:MatchFiles.names: self
  mtlm.datasets.match:MatchFiles.systems: null
  mtlm.datasets.mirdata:Mirdata: name root audio= notes= chords= beats= split= version=
  mtlm.datasets.mirdata:Mirdata.generated: null
  mtlm.datasets.mirdata:Mirdata.load: self name
  mtlm.datasets.mirdata:Mirdata.missing: self
  mtlm.datasets.mirdata:Mirdata.names: self
  mtlm.datasets.mirdata:Mirdata.systems: null
  mtlm.datasets.piano:Maestro: root split= seconds=
  mtlm.datasets.piano:Maestro.generated: null
  mtlm.datasets.piano:Maestro.load: self name
  mtlm.datasets.piano:Maestro.missing: self
  mtlm.datasets.piano:Maestro.names: self
  mtlm.datasets.piano:Maestro.systems: null
  mtlm.datasets.piano:Maps: root pianos= seconds= split=
  mtlm.datasets.piano:Maps.generated: null
  mtlm.datasets.piano:Maps.load: self name
  mtlm.datasets.piano:Maps.missing: self
  mtlm.datasets.piano:Maps.names: self
  mtlm.datasets.piano:Maps.systems: null
  mtlm.datasets.piano:PianoClips: root match=
  mtlm.datasets.piano:PianoClips.generated: null
  mtlm.datasets.piano:PianoClips.load: self name
  mtlm.datasets.piano:PianoClips.missing: self
  mtlm.datasets.piano:PianoClips.names: self
  mtlm.datasets.piano:PianoClips.systems: null
  mtlm.datasets.pop909_songs:Pop909: root
  mtlm.datasets.pop909_songs:Pop909.generated: null
  mtlm.datasets.pop909_songs:Pop909.load: self name
  mtlm.datasets.pop909_songs:Pop909.missing: self
  mtlm.datasets.pop909_songs:Pop909.names: self
  mtlm.datasets.pop909_songs:Pop909.systems: null
  mtlm.datasets.rhythm:PlayedMelodies: root give_meter=
  mtlm.datasets.rhythm:PlayedMelodies.generated: null
  mtlm.datasets.rhythm:PlayedMelodies.load: self name
  mtlm.datasets.rhythm:PlayedMelodies.missing: self
  mtlm.datasets.rhythm:PlayedMelodies.names: self
  mtlm.datasets.rhythm:PlayedMelodies.systems: null
  mtlm.datasets.rhythm:PlayedPieces: root give_meter= suffix=
  mtlm.datasets.rhythm:PlayedPieces.generated: null
  mtlm.datasets.rhythm:PlayedPieces.load: self name
  mtlm.datasets.rhythm:PlayedPieces.missing: self
  mtlm.datasets.rhythm:PlayedPieces.names: self
  mtlm.datasets.rhythm:PlayedPieces.systems: null
  mtlm.datasets.rhythm:SimulatedMelodies: root count= notes= timing=
  mtlm.datasets.rhythm:SimulatedMelodies.generated: null
  mtlm.datasets.rhythm:SimulatedMelodies.load: self name
  mtlm.datasets.rhythm:SimulatedMelodies.missing: self
  mtlm.datasets.rhythm:SimulatedMelodies.names: self
  mtlm.datasets.rhythm:SimulatedMelodies.systems: null
  mtlm.datasets.rwc:RwcPopular: root melody given=
  mtlm.datasets.rwc:RwcPopular.generated: null
  mtlm.datasets.rwc:RwcPopular.load: self name
  mtlm.datasets.rwc:RwcPopular.missing: self
  mtlm.datasets.rwc:RwcPopular.names: self
  mtlm.datasets.rwc:RwcPopular.systems: null
  mtlm.datasets.sequencer:DrumLoops: library= count= snr_db=
  mtlm.datasets.sequencer:DrumLoops.generated: null
  mtlm.datasets.sequencer:DrumLoops.load: self name
  mtlm.datasets.sequencer:DrumLoops.missing: self
  mtlm.datasets.sequencer:DrumLoops.names: self
  mtlm.datasets.sequencer:DrumLoops.systems: null
  mtlm.datasets.sequencer:Excerpts: root training_s= test_s=
  mtlm.datasets.sequencer:Excerpts.generated: null
  mtlm.datasets.sequencer:Excerpts.load: self name
  mtlm.datasets.sequencer:Excerpts.missing: self
  mtlm.datasets.sequencer:Excerpts.names: self
  mtlm.datasets.sequencer:Excerpts.systems: null
  mtlm.datasets.sequencer:Mixes: root library= seconds= snr_db=
  mtlm.datasets.sequencer:Mixes.generated: null
  mtlm.datasets.sequencer:Mixes.load: self name
  mtlm.datasets.sequencer:Mixes.missing: self
  mtlm.datasets.sequencer:Mixes.names: self
  mtlm.datasets.sequencer:Mixes.systems: null
  mtlm.datasets.sequencer:Recordings: root library match=
  mtlm.datasets.sequencer:Recordings.generated: null
  mtlm.datasets.sequencer:Recordings.load: self name
  mtlm.datasets.sequencer:Recordings.missing: self
  mtlm.datasets.sequencer:Recordings.names: self
  mtlm.datasets.sequencer:Recordings.systems: null
  mtlm.datasets.singing:GridSongs: root given=
  mtlm.datasets.singing:GridSongs.generated: null
  mtlm.datasets.singing:GridSongs.given: null
  mtlm.datasets.singing:GridSongs.load: self name
  mtlm.datasets.singing:GridSongs.missing: self
  mtlm.datasets.singing:GridSongs.names: self
  mtlm.datasets.singing:GridSongs.systems: null
  mtlm.datasets.singing:Melodies: root split=
  mtlm.datasets.singing:Melodies.generated: null
  mtlm.datasets.singing:Melodies.load: self name
  mtlm.datasets.singing:Melodies.missing: self
  mtlm.datasets.singing:Melodies.names: self
  mtlm.datasets.singing:Melodies.split: null
  mtlm.datasets.singing:Melodies.systems: null
  mtlm.datasets.singing:SimulatedSinging: count= bars= given=
  mtlm.datasets.singing:SimulatedSinging.bars: null
  mtlm.datasets.singing:SimulatedSinging.count: null
  mtlm.datasets.singing:SimulatedSinging.generated: null
  mtlm.datasets.singing:SimulatedSinging.given: null
  mtlm.datasets.singing:SimulatedSinging.load: self name
  mtlm.datasets.singing:SimulatedSinging.missing: self
  mtlm.datasets.singing:SimulatedSinging.names: self
  mtlm.datasets.singing:SimulatedSinging.systems: null
  mtlm.datasets.singing:sing: notes
  mtlm.datasets.vocadito:Vocadito: root annotator=
  mtlm.datasets.vocadito:Vocadito.generated: null
  mtlm.datasets.vocadito:Vocadito.load: self name
  mtlm.datasets.vocadito:Vocadito.missing: self
  mtlm.datasets.vocadito:Vocadito.names: self
  mtlm.datasets.vocadito:Vocadito.systems: null
  mtlm.datasets.voice:LabelledVoices: root every=
  mtlm.datasets.voice:LabelledVoices.generated: null
  mtlm.datasets.voice:LabelledVoices.load: self name
  mtlm.datasets.voice:LabelledVoices.missing: self
  mtlm.datasets.voice:LabelledVoices.names: self
  mtlm.datasets.voice:LabelledVoices.systems: null
  mtlm.datasets.voice:Palestrina: count= notes= seed=
  mtlm.datasets.voice:Palestrina.generated: null
  mtlm.datasets.voice:Palestrina.load: self name
  mtlm.datasets.voice:Palestrina.missing: self
  mtlm.datasets.voice:Palestrina.names: self
  mtlm.datasets.voice:Palestrina.systems: null
  mtlm.datasets.written:Scores: root suffixes=
  mtlm.datasets.written:Scores.generated: null
  mtlm.datasets.written:Scores.load: self name
  mtlm.datasets.written:Scores.missing: self
  mtlm.datasets.written:Scores.names: self
  mtlm.datasets.written:Scores.systems: null
  mtlm.datasets:Corpus: ''
  mtlm.datasets:Corpus.generated: null
  mtlm.datasets:Corpus.load: self name
  mtlm.datasets:Corpus.missing: self
  mtlm.datasets:Corpus.names: self
  mtlm.datasets:Piece: source reference= options=
  mtlm.datasets:Piece.reference: null
  mtlm.errors:InputError: null
  mtlm.features.articulation:HOP_S: null
  mtlm.features.articulation:even_frames: contour
  mtlm.features.articulation:syllable_onsets: contour
  mtlm.features.audio:resample: audio rate
  mtlm.features.beats:track_beats: contour
  mtlm.features.beats:track_beats_batch: contours device= * tempi=
  mtlm.features.f0:ContourBatch: hz confidence amplitude lengths gain_db=
  mtlm.features.f0:ContourBatch.gain: null
  mtlm.features.f0:ContourBatch.gain_db: null
  mtlm.features.f0:ContourBatch.of: null
  mtlm.features.f0:ContourBatch.pitch: null
  mtlm.features.f0:ContourBatch.unbind: self
  mtlm.features.f0:ContourBatch.voiced: null
  mtlm.features.f0:track_f0: audio
  mtlm.features.f0:track_f0_batch: recordings ranges=
  mtlm.features.hpss:HarmonicPercussive: frames= bins=
  mtlm.features.hpss:HarmonicPercussive.forward: self magnitude lengths=
  mtlm.features.median:sliding_median: values size dim=
  mtlm.features.onsets:Frames: contour cues
  mtlm.features.onsets:OnsetDetector: threshold= glide= slope= midpoint= doubt=
  mtlm.features.onsets:OnsetDetector.candidates: self frames dissimilarity
  mtlm.features.onsets:OnsetDetector.detect: self frames
  mtlm.features.onsets:OnsetDetector.dissimilarity: self frames
  mtlm.features.onsets:OnsetDetector.doubt: null
  mtlm.features.onsets:OnsetDetector.glide: null
  mtlm.features.onsets:OnsetDetector.midpoint: null
  mtlm.features.onsets:OnsetDetector.slope: null
  mtlm.features.onsets:OnsetDetector.threshold: null
  mtlm.features.onsets:analyse_voice: audio
  mtlm.features.onsets:describe_events: contour starts
  mtlm.features.piano:HOP_S: null
  mtlm.features.piano:PianoSpectrogram: cents=
  mtlm.features.piano:PianoSpectrogram.forward: self samples sample_rate cents=
  mtlm.features.sequencer:BandSpectrogram: window hop like
  mtlm.features.sequencer:BandSpectrogram.floor: self magnitudes lengths=
  mtlm.features.sequencer:BandSpectrogram.frames: self samples
  mtlm.features.tuning:estimate_tuning: audio
  mtlm.features.vqt:VariableQ: bins_per_octave= bins= lowest_pitch= hop_s= gamma_hz= filter_scale=
  mtlm.features.vqt:VariableQ.forward: self samples sample_rate cents=
  mtlm.inference.box:Quadratic: gradient bound
  mtlm.inference.box:Quadratic.bound: null
  mtlm.inference.box:Quadratic.gradient: null
  mtlm.inference.box:minimise_in_box: problem start iterations * upper= guide= period= batch_dims=
  mtlm.inference.gig:gig_log_mode: p a b
  mtlm.inference.gig:sample_gig: p a b * current=
  mtlm.inference.kalman:LinearDynamics: mean covariance transition noise
  mtlm.inference.kalman:LinearDynamics.initial: self *batch
  mtlm.inference.kalman:LinearDynamics.join: self first second
  mtlm.inference.kalman:LinearDynamics.link: self message step
  mtlm.inference.kalman:LinearDynamics.push: self message
  mtlm.inference.kalman:Potential: form
  mtlm.inference.kalman:Potential.as_observations: self
  mtlm.inference.kalman:Potential.cat: null
  mtlm.inference.kalman:Potential.log_integral: self
  mtlm.inference.kalman:Potential.marginalise: self count
  mtlm.inference.kalman:Potential.masked: self seen
  mtlm.inference.kalman:Potential.mean: self
  mtlm.inference.kalman:Potential.observation: null
  mtlm.inference.kalman:Potential.where: self condition other
  mtlm.inference.kalman:backward_filter: dynamics evidence
  mtlm.inference.kalman:forward_filter: dynamics evidence
  mtlm.inference.kalman:kalman_log_likelihood: dynamics evidence
  mtlm.inference.nmf:Factors: bases activations
  mtlm.inference.nmf:Factors.activations: null
  mtlm.inference.nmf:Factors.bases: null
  mtlm.inference.nmf:kl_divergence: data model
  mtlm.inference.nmf:kl_nmf: data bases activations * iterations= fixed_bases= accelerate=
  mtlm.inference.nmf:pool_shifts: values shifts step length
  mtlm.inference.nmf:shift_invariant_nmf: data templates activations * step= iterations= fixed_bases= accelerate=
  mtlm.inference.nmf:shift_templates: templates shifts step bins
  mtlm.inference.pursuit:Atoms: signal energy noise
  mtlm.inference.pursuit:Atoms.evidence: null
  mtlm.inference.pursuit:Atoms.joined: self *others
  mtlm.inference.pursuit:Residual: ''
  mtlm.inference.pursuit:Residual.assess: self atoms
  mtlm.inference.pursuit:Residual.cell: self atoms
  mtlm.inference.pursuit:Residual.extent: self atoms
  mtlm.inference.pursuit:Residual.propose: self signals
  mtlm.inference.pursuit:Residual.refit: self atoms width seen
  mtlm.inference.pursuit:Residual.restore: self atoms width
  mtlm.inference.pursuit:pursue: residual seeds * rounds sweeps least coherent progress=
  mtlm.inference.pyro_loader:distributions: null
  mtlm.inference.semi_markov:SemiMarkov: between ages
  mtlm.inference.semi_markov:SemiMarkov.as_layers: self
  mtlm.inference.semi_markov:SemiMarkov.emissions: scores
  mtlm.inference.semi_markov:SemiMarkov.initial: self log_init
  mtlm.inference.semi_markov:SemiMarkov.matrix: self like t= semiring=
  mtlm.inference.semi_markov:SemiMarkov.predecessors: self state t
  mtlm.inference.semi_markov:SemiMarkov.step: self scores t semiring
  mtlm.inference.switching:Switching: log_regime log_value log_stay log_enter
  mtlm.inference.switching:Switching.as_layers: self
  mtlm.inference.switching:Switching.matrix: self like t= semiring=
  mtlm.inference.switching:Switching.predecessors: self state t
  mtlm.inference.switching:Switching.step: self scores t semiring
  mtlm.inference:ArcGraph: arcs mixes=
  mtlm.inference:AutomatonBatch: wiring log_init log_arcs log_steps
  mtlm.inference:AutomatonBatch.of: null
  mtlm.inference:AutomatonBatch.reweighted: self automaton
  mtlm.inference:Banded: log_weights lowest=
  mtlm.inference:Banded.as_layers: self
  mtlm.inference:Banded.matrix: self like t= semiring=
  mtlm.inference:Banded.predecessors: self state t
  mtlm.inference:Banded.step: self scores t semiring
  mtlm.inference:Beta: concentration1 concentration0 validate_args=
  mtlm.inference:Beta.arg_constraints: null
  mtlm.inference:Beta.conjugate_update: self other
  mtlm.inference:Beta.expand: self batch_shape _instance=
  mtlm.inference:Beta.posterior: self successes failures
  mtlm.inference:Beta.rsample: self sample_shape=
  mtlm.inference:Beta.sample_log: self sample_shape=
  mtlm.inference:Composed: '*stages'
  mtlm.inference:Composed.as_layers: self
  mtlm.inference:Composed.matrix: self like t= semiring=
  mtlm.inference:Composed.predecessors: self state t
  mtlm.inference:Composed.step: self scores t semiring
  mtlm.inference:Dense: log_weights
  mtlm.inference:Dense.as_layers: self
  mtlm.inference:Dense.matrix: self like t= semiring=
  mtlm.inference:Dense.predecessors: self state t
  mtlm.inference:Dense.step: self scores t semiring
  mtlm.inference:Dirichlet: concentration validate_args=
  mtlm.inference:Dirichlet.arg_constraints: null
  mtlm.inference:Dirichlet.conjugate_update: self other
  mtlm.inference:Dirichlet.expand: self batch_shape _instance=
  mtlm.inference:Dirichlet.log_mean: null
  mtlm.inference:Dirichlet.log_prob: self value
  mtlm.inference:Dirichlet.posterior: self counts
  mtlm.inference:Dirichlet.rsample: self sample_shape=
  mtlm.inference:Dirichlet.sample_log: self sample_shape=
  mtlm.inference:Factored: '*factors'
  mtlm.inference:Factored.as_layers: self
  mtlm.inference:Factored.matrix: self like t= semiring=
  mtlm.inference:Factored.predecessors: self state t
  mtlm.inference:Factored.step: self scores t semiring
  mtlm.inference:GibbsResult: best best_of_chain last trace sweeps=
  mtlm.inference:GibbsResult.r_hat: null
  mtlm.inference:GibbsResult.sweeps: null
  mtlm.inference:ImpossibleSequenceError: null
  mtlm.inference:MAX: null
  mtlm.inference:MarkovChain: log_init log_trans log_emit lengths=
  mtlm.inference:MarkovChain.arg_constraints: null
  mtlm.inference:MarkovChain.entropy: self
  mtlm.inference:MarkovChain.expand: self batch_shape _instance=
  mtlm.inference:MarkovChain.log_normaliser: null
  mtlm.inference:MarkovChain.log_prob: self value
  mtlm.inference:MarkovChain.marginals: null
  mtlm.inference:MarkovChain.mode: null
  mtlm.inference:MarkovChain.sample: self sample_shape=
  mtlm.inference:MarkovChain.support: null
  mtlm.inference:MarkovChain.topk: self k
  mtlm.inference:SUM: null
  mtlm.inference:SemiMarkov: between ages
  mtlm.inference:SemiMarkov.as_layers: self
  mtlm.inference:SemiMarkov.emissions: scores
  mtlm.inference:SemiMarkov.initial: self log_init
  mtlm.inference:SemiMarkov.matrix: self like t= semiring=
  mtlm.inference:SemiMarkov.predecessors: self state t
  mtlm.inference:SemiMarkov.step: self scores t semiring
  mtlm.inference:Semiring: ''
  mtlm.inference:Semiring.add: self first second
  mtlm.inference:Semiring.sum: self scores dim
  mtlm.inference:Sparse: sources targets log_weights num_states * num_sources=
  mtlm.inference:Sparse.as_layers: self
  mtlm.inference:Sparse.matrix: self like t= semiring=
  mtlm.inference:Sparse.predecessors: self state t
  mtlm.inference:Sparse.step: self scores t semiring
  mtlm.inference:Stepwise: '*args **kwargs'
  mtlm.inference:Stepwise.start: self count
  mtlm.inference:Stepwise.step: self state tokens
  mtlm.inference:Switching: log_regime log_value log_stay log_enter
  mtlm.inference:Switching.as_layers: self
  mtlm.inference:Switching.matrix: self like t= semiring=
  mtlm.inference:Switching.predecessors: self state t
  mtlm.inference:Switching.step: self scores t semiring
  mtlm.inference:TimeVarying: log_weights
  mtlm.inference:TimeVarying.as_layers: self
  mtlm.inference:TimeVarying.matrix: self like t= semiring=
  mtlm.inference:TimeVarying.predecessors: self state t
  mtlm.inference:TimeVarying.step: self scores t semiring
  mtlm.inference:Trace: scores stops= warm_up=
  mtlm.inference:Trace.effective_sample_size: null
  mtlm.inference:Trace.r_hat: null
  mtlm.inference:Trace.split: self piece
  mtlm.inference:Trace.stops: null
  mtlm.inference:Trace.to_arviz: self piece=
  mtlm.inference:Trace.warm_up: null
  mtlm.inference:Transition: num_states batch_shape= * num_sources= num_steps=
  mtlm.inference:Transition.as_layers: self
  mtlm.inference:Transition.matrix: self like t= semiring=
  mtlm.inference:Transition.predecessors: self state t
  mtlm.inference:Transition.step: self scores t semiring
  mtlm.inference:Trellis: automata log_emit log_start log_walk lengths log_cues=
  mtlm.inference:Trellis.active: null
  mtlm.inference:Trellis.filter_and_sample: self samples * exact=
  mtlm.inference:Trellis.likely_path: self
  mtlm.inference:Trellis.log_cues: null
  mtlm.inference:Trellis.log_likelihood: self * exact=
  mtlm.inference:Trellis.marginals: self
  mtlm.inference:Trellis.plain: null
  mtlm.inference:Trellis.rough_totals: self automata
  mtlm.inference:Trellis.spelling: null
  mtlm.inference:Trellis.viterbi: self
  mtlm.inference:TrellisPath: arcs states levels log_prob symbols
  mtlm.inference:TrellisPath.arcs: null
  mtlm.inference:TrellisPath.levels: null
  mtlm.inference:TrellisPath.log_prob: null
  mtlm.inference:TrellisPath.states: null
  mtlm.inference:TrellisPath.symbols: null
  mtlm.inference:WeightedAutomaton: graph log_init log_arcs log_mixes=
  mtlm.inference:WeightedAutomaton.arcs_playing: self values
  mtlm.inference:WeightedAutomaton.flat_mixes: self
  mtlm.inference:WeightedAutomaton.log_mixes: null
  mtlm.inference:WeightedAutomaton.moves: self before after
  mtlm.inference:WeightedAutomaton.playing: self values
  mtlm.inference:WeightedAutomaton.tempered: self weight
  mtlm.inference:effective_sample_size: draws
  mtlm.inference:expected_transitions: log_init log_trans log_emit lengths= * check=
  mtlm.inference:filter_and_sample: log_init log_trans log_emit lengths= * num_samples= check=
  mtlm.inference:forward_backward: log_init log_trans log_emit lengths= * check=
  mtlm.inference:gibbs: sweep state sweeps * patience= tolerance= progress=
  mtlm.inference:log_likelihood: log_init log_trans log_emit lengths= * check=
  mtlm.inference:particle_filter: trellis particles samples= * prior= tokens=
  mtlm.inference:posteriors: log_init log_trans log_emit lengths= * check= differentiable=
  mtlm.inference:r_hat: draws
  mtlm.inference:sample_paths: log_init log_trans log_emit lengths= * num_samples= check=
  mtlm.inference:viterbi: log_init log_trans log_emit lengths= * check=
  mtlm.io.library:read_library: folder
  mtlm.io:AUDIO_SUFFIXES: null
  mtlm.io:MIDI_SUFFIXES: null
  mtlm.io:SCORE_SUFFIXES: null
  mtlm.io:Table: path header rows lines dropped=
  mtlm.io:Table.dropped: null
  mtlm.io:Table.error: self row cause
  mtlm.io:Table.find: self *names
  mtlm.io:Table.numbers: self column * missing=
  mtlm.io:Table.require: self valid cause
  mtlm.io:Table.texts: self column
  mtlm.io:Table.width: null
  mtlm.io:as_audio: source sample_rate=
  mtlm.io:atomic_write: path
  mtlm.io:engrave: transcription
  mtlm.io:load_model: path expected=
  mtlm.io:read_audio: path * longest_s=
  mtlm.io:read_beats: path
  mtlm.io:read_chords: path
  mtlm.io:read_contour: path
  mtlm.io:read_corrections: path
  mtlm.io:read_midi: path * track= pedal=
  mtlm.io:read_notes: path
  mtlm.io:read_piano_score: path
  mtlm.io:read_score: path
  mtlm.io:read_table: path
  mtlm.io:save_model: model path * credit=
  mtlm.io:write_audio: audio path
  mtlm.io:write_beats: beats path
  mtlm.io:write_chords: chords path
  mtlm.io:write_table: header rows path
  mtlm.io:write_transcription: transcription path * sync=
  mtlm.language.chords:ChordHMM: hop_s= change= keys= prior= lowest_pitch= pitches=
  mtlm.language.chords:ChordHMM.chain: self roll tables=
  mtlm.language.chords:ChordHMM.config: self
  mtlm.language.chords:ChordHMM.fit: self pieces chords= * sweeps= chains= progress=
  mtlm.language.chords:ChordHMM.kind: null
  mtlm.language.chords:ChordHMM.label: self notes end_s= tables=
  mtlm.language.chords:ChordHMM.label_batch: self pieces ends_s= tables=
  mtlm.language.chords:ChordHMM.log_prob: self roll lengths=
  mtlm.language.chords:ChordHMM.pitch_log_odds: self path tables=
  mtlm.language.chords:ChordHMM.sample: self frames batch=
  mtlm.language.chords:ChordHMM.sample_tables: self roll path
  mtlm.language.chords:ChordHMM.tables: self
  mtlm.language.chords:ChordHMM.tables_for: self pieces
  mtlm.language.chords:ChordLabeller: keys= bass= cues=
  mtlm.language.chords:ChordLabeller.config: self
  mtlm.language.chords:ChordLabeller.fit: self pieces chords
  mtlm.language.chords:ChordLabeller.kind: null
  mtlm.language.chords:ChordLabeller.label: self notes end_s=
  mtlm.language.chords:ChordLabeller.label_batch: self pieces ends_s=
  mtlm.language.chords:ChordLabeller.log_prob: self score
  mtlm.language.chords:ChordLabeller.sample: self frames batch=
  mtlm.language.chords:ChordModel: hop_s= change= keys= lowest_pitch= pitches=
  mtlm.language.chords:ChordModel.chain: self roll tables=
  mtlm.language.chords:ChordModel.config: self
  mtlm.language.chords:ChordModel.fit: self *args **kwargs
  mtlm.language.chords:ChordModel.label: self notes end_s= tables=
  mtlm.language.chords:ChordModel.label_batch: self pieces ends_s= tables=
  mtlm.language.chords:ChordModel.log_prob: self roll lengths=
  mtlm.language.chords:ChordModel.pitch_log_odds: self path tables=
  mtlm.language.chords:ChordModel.sample: self frames batch=
  mtlm.language.chords:ChordModel.sample_tables: self roll path
  mtlm.language.chords:ChordModel.tables: self
  mtlm.language.chords:ChordModel.tables_for: self pieces
  mtlm.language.chords:ChordTables: log_on log_off log_first log_next
  mtlm.language.chords:ChordTables.log_first: null
  mtlm.language.chords:ChordTables.log_next: null
  mtlm.language.chords:ChordTables.log_off: null
  mtlm.language.chords:ChordTables.log_on: null
  mtlm.language.chords:LABELS: null
  mtlm.language.hands:BarModel: ''
  mtlm.language.hands:BarModel.automaton: self pulse
  mtlm.language.hands:BarModel.config: self
  mtlm.language.hands:BarModel.fit: self scores
  mtlm.language.hands:BarModel.kind: null
  mtlm.language.hands:BarModel.log_prob: self score
  mtlm.language.hands:BarModel.log_values: self pulse
  mtlm.language.hands:BarModel.sample: self length * meter=
  mtlm.language.hands:BarredOnsets: meter ticks
  mtlm.language.hands:BarredOnsets.meter: null
  mtlm.language.hands:BarredOnsets.ticks: null
  mtlm.language.melody:MelodyMarkov: tatums= rests= key_relative=
  mtlm.language.melody:MelodyMarkov.bigram: null
  mtlm.language.melody:MelodyMarkov.config: self
  mtlm.language.melody:MelodyMarkov.conjugate: null
  mtlm.language.melody:MelodyMarkov.count_events: self melodies
  mtlm.language.melody:MelodyMarkov.device: null
  mtlm.language.melody:MelodyMarkov.durations: null
  mtlm.language.melody:MelodyMarkov.first_onset: null
  mtlm.language.melody:MelodyMarkov.first_pitch: null
  mtlm.language.melody:MelodyMarkov.fit: self melodies
  mtlm.language.melody:MelodyMarkov.kind: null
  mtlm.language.melody:MelodyMarkov.log_prob: self melodies
  mtlm.language.melody:MelodyMarkov.log_tables: self
  mtlm.language.melody:MelodyMarkov.markov: null
  mtlm.language.melody:MelodyMarkov.sample: self bars= * tempo=
  mtlm.language.melody:MelodyMarkov.tables: self
  mtlm.language.melody:MelodyModel: tatums= rests= key_relative=
  mtlm.language.melody:MelodyModel.config: self
  mtlm.language.melody:MelodyModel.conjugate: null
  mtlm.language.melody:MelodyModel.count_events: self melodies
  mtlm.language.melody:MelodyModel.device: null
  mtlm.language.melody:MelodyModel.fit: self melodies
  mtlm.language.melody:MelodyModel.log_prob: self melodies
  mtlm.language.melody:MelodyModel.markov: null
  mtlm.language.melody:MelodyModel.sample: self bars= * tempo=
  mtlm.language.melody:MelodyModel.tables: self
  mtlm.language.melody:MelodyTables: first_pattern pattern_transitions first_onset durations pitches successions=
  mtlm.language.melody:MelodyTables.durations: null
  mtlm.language.melody:MelodyTables.first_onset: null
  mtlm.language.melody:MelodyTables.first_pattern: null
  mtlm.language.melody:MelodyTables.normalisers: self
  mtlm.language.melody:MelodyTables.on_positions: self positions
  mtlm.language.melody:MelodyTables.pattern_transitions: null
  mtlm.language.melody:MelodyTables.pitches: null
  mtlm.language.melody:MelodyTables.successions: null
  mtlm.language.melody:SequentialPatterns: patterns= markov= previous_pitch= tatums= rests= key_relative=
  mtlm.language.melody:SequentialPatterns.config: self
  mtlm.language.melody:SequentialPatterns.conjugate: null
  mtlm.language.melody:SequentialPatterns.count_events: self melodies
  mtlm.language.melody:SequentialPatterns.device: null
  mtlm.language.melody:SequentialPatterns.durations: null
  mtlm.language.melody:SequentialPatterns.first_onset: null
  mtlm.language.melody:SequentialPatterns.first_pattern: null
  mtlm.language.melody:SequentialPatterns.fit: self melodies * iterations= progress=
  mtlm.language.melody:SequentialPatterns.kind: null
  mtlm.language.melody:SequentialPatterns.log_prob: self melodies
  mtlm.language.melody:SequentialPatterns.log_tables: self
  mtlm.language.melody:SequentialPatterns.markov: null
  mtlm.language.melody:SequentialPatterns.pattern_transitions: null
  mtlm.language.melody:SequentialPatterns.pitches: null
  mtlm.language.melody:SequentialPatterns.sample: self bars= * tempo=
  mtlm.language.melody:SequentialPatterns.successions: null
  mtlm.language.melody:SequentialPatterns.tables: self
  mtlm.language.melody:local_keys: pitch_classes change_cost= lengths=
  mtlm.language.melody:melody_tokens: melodies tatums=
  mtlm.language.note_chain:NoteChain: rest_s= note_s= repeat=
  mtlm.language.note_chain:NoteChain.config: self
  mtlm.language.note_chain:NoteChain.fit: self scores * hop_s=
  mtlm.language.note_chain:NoteChain.forward: self hop_s like
  mtlm.language.note_chain:NoteChain.kind: null
  mtlm.language.note_chain:NoteChain.log_prob: self score * hop_s= lowest_pitch=
  mtlm.language.note_chain:NoteChain.note_s: null
  mtlm.language.note_chain:NoteChain.repeat: null
  mtlm.language.note_chain:NoteChain.rest_s: null
  mtlm.language.note_chain:NoteChain.sample: self frames * keys= hop_s= lowest_pitch=
  mtlm.language.note_chain:NoteChain.tables: self hop_s pitches like
  mtlm.language.note_chain:OFF: null
  mtlm.language.note_chain:ON: null
  mtlm.language.note_chain:RELEASE: null
  mtlm.language.note_chain:STRIKE: null
  mtlm.language.note_context:NoteContext: width=
  mtlm.language.note_context:NoteContext.config: self
  mtlm.language.note_context:NoteContext.forward: self onset_s pitch odds counts=
  mtlm.language.note_context:NoteContext.kind: null
  mtlm.language.note_context:NoteContext.weigh: self cues
  mtlm.language.rhythm:Automaton: graph log_init log_arcs log_mixes= meter=
  mtlm.language.rhythm:Automaton.arcs_playing: self values
  mtlm.language.rhythm:Automaton.barred: null
  mtlm.language.rhythm:Automaton.flat_mixes: self
  mtlm.language.rhythm:Automaton.log_mixes: null
  mtlm.language.rhythm:Automaton.meter: null
  mtlm.language.rhythm:Automaton.moves: self before after
  mtlm.language.rhythm:Automaton.playing: self values
  mtlm.language.rhythm:Automaton.positions: self
  mtlm.language.rhythm:Automaton.tempered: self weight
  mtlm.language.rhythm:BayesianRhythmModel: '*args **kwargs'
  mtlm.language.rhythm:BayesianRhythmModel.automata: self meter=
  mtlm.language.rhythm:BayesianRhythmModel.automaton: self tables
  mtlm.language.rhythm:BayesianRhythmModel.config: self
  mtlm.language.rhythm:BayesianRhythmModel.count: self rhythm
  mtlm.language.rhythm:BayesianRhythmModel.draw: self counts
  mtlm.language.rhythm:BayesianRhythmModel.fit: self scores
  mtlm.language.rhythm:BayesianRhythmModel.learns_piece: null
  mtlm.language.rhythm:BayesianRhythmModel.log_prob: self values lengths= * meter=
  mtlm.language.rhythm:BayesianRhythmModel.mean: self counts=
  mtlm.language.rhythm:BayesianRhythmModel.prior: self
  mtlm.language.rhythm:BayesianRhythmModel.sample: self length * meter=
  mtlm.language.rhythm:BayesianRhythmModel.uses: self reading
  mtlm.language.rhythm:ContextModel: meters= smoothing=
  mtlm.language.rhythm:ContextModel.automata: self meter=
  mtlm.language.rhythm:ContextModel.config: self
  mtlm.language.rhythm:ContextModel.count: self rhythm
  mtlm.language.rhythm:ContextModel.fit: self scores
  mtlm.language.rhythm:ContextModel.kind: null
  mtlm.language.rhythm:ContextModel.learns_piece: null
  mtlm.language.rhythm:ContextModel.log_prob: self values lengths= * meter=
  mtlm.language.rhythm:ContextModel.sample: self length * meter=
  mtlm.language.rhythm:Graph: arcs mixes= position=
  mtlm.language.rhythm:MarkovModel: order= values= smoothing=
  mtlm.language.rhythm:MarkovModel.automata: self meter=
  mtlm.language.rhythm:MarkovModel.config: self
  mtlm.language.rhythm:MarkovModel.count: self rhythm
  mtlm.language.rhythm:MarkovModel.fit: self scores
  mtlm.language.rhythm:MarkovModel.kind: null
  mtlm.language.rhythm:MarkovModel.learns_piece: null
  mtlm.language.rhythm:MarkovModel.log_prob: self values lengths= * meter=
  mtlm.language.rhythm:MarkovModel.sample: self length * meter=
  mtlm.language.rhythm:MetricalModel: meters= bars= smoothing=
  mtlm.language.rhythm:MetricalModel.automata: self meter=
  mtlm.language.rhythm:MetricalModel.config: self
  mtlm.language.rhythm:MetricalModel.count: self rhythm
  mtlm.language.rhythm:MetricalModel.fit: self scores
  mtlm.language.rhythm:MetricalModel.kind: null
  mtlm.language.rhythm:MetricalModel.learns_piece: null
  mtlm.language.rhythm:MetricalModel.log_prob: self values lengths= * meter=
  mtlm.language.rhythm:MetricalModel.sample: self length * meter=
  mtlm.language.rhythm:PatternModel: modifications= concentration= unchanged= divided= subdivisions=
  mtlm.language.rhythm:PatternModel.automata: self meter=
  mtlm.language.rhythm:PatternModel.automaton: self tables
  mtlm.language.rhythm:PatternModel.config: self
  mtlm.language.rhythm:PatternModel.count: self rhythm
  mtlm.language.rhythm:PatternModel.draw: self counts
  mtlm.language.rhythm:PatternModel.fit: self scores
  mtlm.language.rhythm:PatternModel.kind: null
  mtlm.language.rhythm:PatternModel.learns_piece: null
  mtlm.language.rhythm:PatternModel.log_prob: self values lengths= * meter=
  mtlm.language.rhythm:PatternModel.mean: self counts=
  mtlm.language.rhythm:PatternModel.prior: self
  mtlm.language.rhythm:PatternModel.sample: self length * meter=
  mtlm.language.rhythm:PatternModel.uses: self reading
  mtlm.language.rhythm:Rhythm: onsets meter= pitch= tempo=
  mtlm.language.rhythm:Rhythm.meter: null
  mtlm.language.rhythm:Rhythm.pitch: null
  mtlm.language.rhythm:Rhythm.tempo: null
  mtlm.language.rhythm:Rhythm.values: null
  mtlm.language.rhythm:RhythmModel: '*args **kwargs'
  mtlm.language.rhythm:RhythmModel.automata: self meter=
  mtlm.language.rhythm:RhythmModel.config: self
  mtlm.language.rhythm:RhythmModel.count: self rhythm
  mtlm.language.rhythm:RhythmModel.fit: self scores
  mtlm.language.rhythm:RhythmModel.learns_piece: null
  mtlm.language.rhythm:RhythmModel.log_prob: self values lengths= * meter=
  mtlm.language.rhythm:RhythmModel.sample: self length * meter=
  mtlm.language.rhythm:TICKS: null
  mtlm.language.rhythm:rhythm_tokens: scores
  mtlm.language.sequencer:PooledGaussian: frames first_precision carry drift precision basis coupling
  mtlm.language.sequencer:PooledGaussian.add_bound: self total value lengths=
  mtlm.language.sequencer:PooledGaussian.add_gradient: self total value lengths=
  mtlm.language.sequencer:PooledGaussian.arg_constraints: null
  mtlm.language.sequencer:PooledGaussian.log_prob: self value
  mtlm.language.sequencer:PooledGaussian.sample: self sample_shape=
  mtlm.language.sequencer:PooledGaussian.support: null
  mtlm.language.sequencer:PooledPrior: sparsity= continuation= position= similarity= zeta= spread= gamma= attack= drift= eta1=
    eta2= epsilon= rank=
  mtlm.language.sequencer:PooledPrior.config: self
  mtlm.language.sequencer:PooledPrior.fit: self activations spectra lengths iterations=
  mtlm.language.sequencer:PooledPrior.kind: null
  mtlm.language.sequencer:PooledPrior.log_prob: self activations spectra= lengths=
  mtlm.language.sequencer:PooledPrior.over: self spectra lengths frames
  mtlm.language.sequencer:PooledPrior.sample: self frames spectra= lengths= batch=
  mtlm.language.sequencer:PooledPrior.values: self
  mtlm.language.sequencer:add_entries: activations count
  mtlm.language.sequencer:diagonals: sound start held volume lengths frames
  mtlm.language.sequencer:move_entries: activations count
  mtlm.language.voice:DurationHMM: states=
  mtlm.language.voice:DurationHMM.config: self
  mtlm.language.voice:DurationHMM.fit: self sequences iterations=
  mtlm.language.voice:DurationHMM.futures: self values
  mtlm.language.voice:DurationHMM.log_emit: null
  mtlm.language.voice:DurationHMM.log_init: null
  mtlm.language.voice:DurationHMM.log_prob: self values lengths=
  mtlm.language.voice:DurationHMM.log_trans: null
  mtlm.language.voice:DurationHMM.sample: self length
  mtlm.language.voice:IntervalTrigram: ''
  mtlm.language.voice:IntervalTrigram.config: self
  mtlm.language.voice:IntervalTrigram.entropy: self
  mtlm.language.voice:IntervalTrigram.fit: self melodies
  mtlm.language.voice:IntervalTrigram.log_prob: self pitches
  mtlm.language.voice:IntervalTrigram.log_prob_after: self pitches
  mtlm.language.voice:IntervalTrigram.log_prob_alone: self intervals
  mtlm.language.voice:IntervalTrigram.log_probs: null
  mtlm.language.voice:IntervalTrigram.sample: self length first=
  mtlm.language.voice:MelodyModel: states=
  mtlm.language.voice:MelodyModel.config: self
  mtlm.language.voice:MelodyModel.fit: self scores iterations=
  mtlm.language.voice:MelodyModel.kind: null
  mtlm.language.voice:MelodyModel.log_prob: self melody
  mtlm.language.voice:MelodyModel.sample: self length first=
  mtlm.language.voice:MelodyModel.tables: self
  mtlm.language.voice:NOTE_VALUES: null
  mtlm.language.voice:VoiceTables: log_init log_trans log_emit log_intervals log_degrees
  mtlm.language.voice:VoiceTables.durations: null
  mtlm.language.voice:VoiceTables.intervals: null
  mtlm.language.voice:VoiceTables.log_degrees: null
  mtlm.language.voice:VoiceTables.log_emit: null
  mtlm.language.voice:VoiceTables.log_init: null
  mtlm.language.voice:VoiceTables.log_intervals: null
  mtlm.language.voice:VoiceTables.log_trans: null
  mtlm.language:LanguageModel: '*args **kwargs'
  mtlm.language:LanguageModel.config: self
  mtlm.language:LanguageModel.fit: self *args **kwargs
  mtlm.language:LanguageModel.log_prob: self *args **kwargs
  mtlm.language:LanguageModel.sample: self *args **kwargs
  mtlm.metrics.calibration:calibration_error: confidence correct bins=
  mtlm.metrics.chords:majmin: estimate reference
  mtlm.metrics.multipitch:score: estimate reference
  mtlm.metrics.notes:frame_scores: estimate reference * lag_s= hop_s=
  mtlm.metrics.notes:note_scores: estimate reference * lag_s= onset_tolerance_s= pitch_tolerance_cents= offset_ratio=
  mtlm.metrics.rhythm:correction_ratio: estimate reference
  mtlm.metrics.rhythm:score: estimate reference
  mtlm.metrics.rhythm:wrong_values: estimate reference
  mtlm.metrics.sequencer:score: estimate reference
  mtlm.metrics.singing:score: estimate reference
  mtlm.metrics.voice:score: estimate reference
  mtlm.metrics:Evaluation: figures= remarks= unreadable= unpaired=
  mtlm.metrics:Evaluation.means: self
  mtlm.metrics:Mean: mean standard_error pieces
  mtlm.metrics:Mean.mean: null
  mtlm.metrics:Mean.pieces: null
  mtlm.metrics:Mean.standard_error: null
  mtlm.metrics:Pooled: value weight= geometric=
  mtlm.metrics:Pooled.geometric: null
  mtlm.metrics:Pooled.value: null
  mtlm.metrics:Pooled.weight: null
  mtlm.metrics:beat_scores: estimate reference
  mtlm.metrics:chord_scores: estimate reference
  mtlm.metrics:contour_scores: estimate reference
  mtlm.metrics:evaluate: estimate reference * lag_s=
  mtlm.metrics:evaluate_all: estimates references * skip_missing= progress=
  mtlm.metrics:melody_f: estimate reference
  mtlm.metrics:paired_p_value: first second
  mtlm.metrics:summarise: scores
  mtlm.music.key:Key: fifths tonic is_minor
  mtlm.music.key:Key.fifths: null
  mtlm.music.key:Key.is_minor: null
  mtlm.music.key:Key.tonic: null
  mtlm.music.key:Signatures: key_fifths key_changes
  mtlm.music.key:Signatures.key_changes: null
  mtlm.music.key:Signatures.key_fifths: null
  mtlm.music.key:estimate_key: notes
  mtlm.music.key:estimate_signatures: score
  mtlm.music.key:parse_key: text
  mtlm.music.voices:assign_voices: notes
  mtlm.music:Audio: samples sample_rate
  mtlm.music:Audio.duration_s: null
  mtlm.music:Beats: time_s beat_in_bar=
  mtlm.music:Beats.beat_in_bar: null
  mtlm.music:Chord: onset_s offset_s label
  mtlm.music:Chord.label: null
  mtlm.music:Chord.offset_s: null
  mtlm.music:Chord.onset_s: null
  mtlm.music:Contour: time_s hz confidence= amplitude=
  mtlm.music:Contour.amplitude: null
  mtlm.music:Contour.confidence: null
  mtlm.music:Contour.pitch: null
  mtlm.music:Contour.voiced: null
  mtlm.music:Corrections: bars_at= meter_from= tempo_from= key_from= staff_at= shortest=
  mtlm.music:Corrections.bars_at: null
  mtlm.music:Corrections.lines: self
  mtlm.music:Corrections.parse: null
  mtlm.music:Corrections.shortest: null
  mtlm.music:Mark: value names= * module= qualname= type= start= boundary=
  mtlm.music:Mark.ACCENT: null
  mtlm.music:Mark.ALTERNATE: null
  mtlm.music:Mark.FERMATA: null
  mtlm.music:Mark.GLISSANDO: null
  mtlm.music:Mark.GLISSANDO_END: null
  mtlm.music:Mark.MORDENT: null
  mtlm.music:Mark.ROLLED: null
  mtlm.music:Mark.STACCATO: null
  mtlm.music:Mark.TREMOLO: null
  mtlm.music:Mark.TRILL: null
  mtlm.music:Mark.TURN: null
  mtlm.music:Mark.UPPER_MORDENT: null
  mtlm.music:Meter: numerator denominator
  mtlm.music:Meter.bar_q: null
  mtlm.music:Meter.beat_q: null
  mtlm.music:Meter.parse: null
  mtlm.music:Note: onset_s offset_s pitch score_onset_q= score_duration_q= cents= confidence= velocity= sound= staff= voice=
    marks= release_s= part= lyric=
  mtlm.music:Note.cents: null
  mtlm.music:Note.confidence: null
  mtlm.music:Note.lyric: null
  mtlm.music:Note.marks: null
  mtlm.music:Note.offset_s: null
  mtlm.music:Note.onset_s: null
  mtlm.music:Note.part: null
  mtlm.music:Note.pitch: null
  mtlm.music:Note.release_s: null
  mtlm.music:Note.score_duration_q: null
  mtlm.music:Note.score_onset_q: null
  mtlm.music:Note.sound: null
  mtlm.music:Note.staff: null
  mtlm.music:Note.velocity: null
  mtlm.music:Note.voice: null
  mtlm.music:Notes: onset_s offset_s pitch score_onset_q= score_duration_q= cents= confidence= velocity= sound= staff= voice=
    marks= release_s= part= lyric=
  mtlm.music:Notes.cents: null
  mtlm.music:Notes.columns: self
  mtlm.music:Notes.confidence: null
  mtlm.music:Notes.lyric: null
  mtlm.music:Notes.marks: null
  mtlm.music:Notes.part: null
  mtlm.music:Notes.release_s: null
  mtlm.music:Notes.score_duration_q: null
  mtlm.music:Notes.score_onset_q: null
  mtlm.music:Notes.shifted: self seconds
  mtlm.music:Notes.sorted: self
  mtlm.music:Notes.sound: null
  mtlm.music:Notes.staff: null
  mtlm.music:Notes.to: self device
  mtlm.music:Notes.velocity: null
  mtlm.music:Notes.voice: null
  mtlm.music:ScoreInstrument: name short= program= lowest= highest= clefs= transposition=
  mtlm.music:ScoreInstrument.clefs: null
  mtlm.music:ScoreInstrument.highest: null
  mtlm.music:ScoreInstrument.is_percussion: null
  mtlm.music:ScoreInstrument.lowest: null
  mtlm.music:ScoreInstrument.name: null
  mtlm.music:ScoreInstrument.program: null
  mtlm.music:ScoreInstrument.short: null
  mtlm.music:ScoreInstrument.transposition: null
  mtlm.music:ScoreInstrument.written_key: self fifths
  mtlm.music:TempoMap: tempos origin_s=
  mtlm.music:TempoMap.mean: self start stop
  mtlm.music:TempoMap.quarters: self seconds
  mtlm.music:TempoMap.seconds: self quarters
  mtlm.music:TempoMap.tempos: null
  mtlm.music:TempoMap.through: null
  mtlm.music:Transcription: notes meter= meter_changes= tempo= key_fifths= chords= contour= beats= log_prob= alternatives=
    diagnostics= title= * key_changes= swing= remarks= pedal= tempo_marks= bar_confidence= parts=
  mtlm.music:Transcription.alternatives: null
  mtlm.music:Transcription.bar_confidence: null
  mtlm.music:Transcription.beats: null
  mtlm.music:Transcription.chords: null
  mtlm.music:Transcription.contour: null
  mtlm.music:Transcription.key_changes: null
  mtlm.music:Transcription.key_fifths: null
  mtlm.music:Transcription.log_prob: null
  mtlm.music:Transcription.meter: null
  mtlm.music:Transcription.meter_changes: null
  mtlm.music:Transcription.parts: null
  mtlm.music:Transcription.pedal: null
  mtlm.music:Transcription.remarks: null
  mtlm.music:Transcription.swing: null
  mtlm.music:Transcription.tempo: null
  mtlm.music:Transcription.tempo_marks: null
  mtlm.music:Transcription.title: null
  mtlm.music:UNPITCHED: null
  mtlm.music:notes_to_roll: notes hop_s= frames=
  mtlm.music:roll_to_notes: roll hop_s=
  mtlm.networks.chords:ChordNetwork: width=
  mtlm.networks.chords:ChordNetwork.config: self
  mtlm.networks.chords:ChordNetwork.forward: self cues lengths=
  mtlm.networks.chords:ChordNetwork.kind: null
  mtlm.networks.chords:ChordNetwork.label: self notes end_s= chart=
  mtlm.networks.chords:ChordNetwork.label_batch: self pieces ends_s= charts=
  mtlm.networks.hands:BarNetwork: width=
  mtlm.networks.hands:BarNetwork.beats: self guesses periods bar meter
  mtlm.networks.hands:BarNetwork.config: self
  mtlm.networks.hands:BarNetwork.forward: self cues periods
  mtlm.networks.hands:BarNetwork.kind: null
  mtlm.networks.hands:HandsNetwork: width= layers=
  mtlm.networks.hands:HandsNetwork.config: self
  mtlm.networks.hands:HandsNetwork.forward: self cues meter period_s
  mtlm.networks.hands:HandsNetwork.kind: null
  mtlm.networks.note_context:NoteContext: width=
  mtlm.networks.note_context:NoteContext.config: self
  mtlm.networks.note_context:NoteContext.forward: self onset_s pitch odds counts=
  mtlm.networks.note_context:NoteContext.kind: null
  mtlm.networks.note_context:NoteContext.weigh: self cues
  mtlm.networks.piano:KeyOdds: onset sounding release force
  mtlm.networks.piano:KeyOdds.force: null
  mtlm.networks.piano:KeyOdds.onset: null
  mtlm.networks.piano:KeyOdds.release: null
  mtlm.networks.piano:KeyOdds.sounding: null
  mtlm.networks.piano:PianoModel: width= depth=
  mtlm.networks.piano:PianoModel.config: self
  mtlm.networks.piano:PianoModel.features: self spectra lengths= **switches
  mtlm.networks.piano:PianoModel.forward: self spectra activations lengths= * network=
  mtlm.networks.piano:PianoModel.hear: self spectra activations lengths= * network=
  mtlm.networks.piano:PianoModel.kind: null
  mtlm.networks.piano:PianoModel.level: spectra lengths=
  mtlm.networks.piano:PianoModel.predict: self spectra activations lengths= * network=
  mtlm.networks.piano:PianoModel.read: self spectra activations clip key lengths= * network
  mtlm.networks:BarNetwork: width=
  mtlm.networks:BarNetwork.beats: self guesses periods bar meter
  mtlm.networks:BarNetwork.config: self
  mtlm.networks:BarNetwork.forward: self cues periods
  mtlm.networks:BarNetwork.kind: null
  mtlm.networks:ChordNetwork: width=
  mtlm.networks:ChordNetwork.config: self
  mtlm.networks:ChordNetwork.forward: self cues lengths=
  mtlm.networks:ChordNetwork.kind: null
  mtlm.networks:ChordNetwork.label: self notes end_s= chart=
  mtlm.networks:ChordNetwork.label_batch: self pieces ends_s= charts=
  mtlm.networks:CueNetwork: places values hidden=
  mtlm.networks:CueNetwork.config: self
  mtlm.networks:CueNetwork.forward: self intervals pitch lengths=
  mtlm.networks:CueNetwork.kind: null
  mtlm.networks:HandsNetwork: width= layers=
  mtlm.networks:HandsNetwork.config: self
  mtlm.networks:HandsNetwork.forward: self cues meter period_s
  mtlm.networks:HandsNetwork.kind: null
  mtlm.networks:KeyOdds: onset sounding release force
  mtlm.networks:KeyOdds.force: null
  mtlm.networks:KeyOdds.onset: null
  mtlm.networks:KeyOdds.release: null
  mtlm.networks:KeyOdds.sounding: null
  mtlm.networks:NoteContext: width=
  mtlm.networks:NoteContext.config: self
  mtlm.networks:NoteContext.forward: self onset_s pitch odds counts=
  mtlm.networks:NoteContext.kind: null
  mtlm.networks:NoteContext.weigh: self cues
  mtlm.networks:PianoModel: width= depth=
  mtlm.networks:PianoModel.config: self
  mtlm.networks:PianoModel.features: self spectra lengths= **switches
  mtlm.networks:PianoModel.forward: self spectra activations lengths= * network=
  mtlm.networks:PianoModel.hear: self spectra activations lengths= * network=
  mtlm.networks:PianoModel.kind: null
  mtlm.networks:PianoModel.level: spectra lengths=
  mtlm.networks:PianoModel.predict: self spectra activations lengths= * network=
  mtlm.networks:PianoModel.read: self spectra activations clip key lengths= * network
  mtlm.networks:VoiceFinder: width=
  mtlm.networks:VoiceFinder.config: self
  mtlm.networks:VoiceFinder.forward: self spectra
  mtlm.networks:VoiceFinder.kind: null
  mtlm.networks:VoiceFinder.pulse: self spectra
  mtlm.observation.hands:BarNetwork: width=
  mtlm.observation.hands:BarNetwork.beats: self guesses periods bar meter
  mtlm.observation.hands:BarNetwork.config: self
  mtlm.observation.hands:BarNetwork.forward: self cues periods
  mtlm.observation.hands:BarNetwork.kind: null
  mtlm.observation.hands:HandsNetwork: width= layers=
  mtlm.observation.hands:HandsNetwork.config: self
  mtlm.observation.hands:HandsNetwork.forward: self cues meter period_s
  mtlm.observation.hands:HandsNetwork.kind: null
  mtlm.observation.masked_nmf:MaskedFactors: template noise gains mask
  mtlm.observation.masked_nmf:MaskedFactors.gains: null
  mtlm.observation.masked_nmf:MaskedFactors.mask: null
  mtlm.observation.masked_nmf:MaskedFactors.noise: null
  mtlm.observation.masked_nmf:MaskedFactors.template: null
  mtlm.observation.masked_nmf:MaskedNMF: taps pitches step bins eta_gain eta_noise gain_anchor= noise_anchor=
  mtlm.observation.masked_nmf:MaskedNMF.bases: self template noise
  mtlm.observation.masked_nmf:MaskedNMF.log_likelihood: self counts factors lengths=
  mtlm.observation.masked_nmf:MaskedNMF.rate: self factors
  mtlm.observation.masked_nmf:MaskedNMF.sample: self mask
  mtlm.observation.masked_nmf:MaskedNMF.sweep: self counts factors log_odds * alpha= draw= lengths=
  mtlm.observation.piano:Evidence: onset sounding release force
  mtlm.observation.piano:Evidence.force: null
  mtlm.observation.piano:Evidence.onset: null
  mtlm.observation.piano:Evidence.release: null
  mtlm.observation.piano:Evidence.sounding: null
  mtlm.observation.piano:KeyOdds: onset sounding release force
  mtlm.observation.piano:KeyOdds.force: null
  mtlm.observation.piano:KeyOdds.onset: null
  mtlm.observation.piano:KeyOdds.release: null
  mtlm.observation.piano:KeyOdds.sounding: null
  mtlm.observation.piano:PianoModel: width= depth=
  mtlm.observation.piano:PianoModel.config: self
  mtlm.observation.piano:PianoModel.features: self spectra lengths= **switches
  mtlm.observation.piano:PianoModel.forward: self spectra activations lengths= * network=
  mtlm.observation.piano:PianoModel.hear: self spectra activations lengths= * network=
  mtlm.observation.piano:PianoModel.kind: null
  mtlm.observation.piano:PianoModel.level: spectra lengths=
  mtlm.observation.piano:PianoModel.predict: self spectra activations lengths= * network=
  mtlm.observation.piano:PianoModel.read: self spectra activations clip key lengths= * network
  mtlm.observation.rhythm:CueNetwork: places values hidden=
  mtlm.observation.rhythm:CueNetwork.config: self
  mtlm.observation.rhythm:CueNetwork.forward: self intervals pitch lengths=
  mtlm.observation.rhythm:CueNetwork.kind: null
  mtlm.observation.rhythm:ExpressiveTiming: noise= spread= stretch= contrast= freedom= drift= pauses= slowest= fastest= steps=
  mtlm.observation.rhythm:ExpressiveTiming.adapt: self intervals values tempi lengths=
  mtlm.observation.rhythm:ExpressiveTiming.batched: null
  mtlm.observation.rhythm:ExpressiveTiming.between: self shortest longest steps
  mtlm.observation.rhythm:ExpressiveTiming.log_emit: self intervals values
  mtlm.observation.rhythm:ExpressiveTiming.log_likelihood: self intervals values lengths=
  mtlm.observation.rhythm:ExpressiveTiming.log_walk: self intervals
  mtlm.observation.rhythm:ExpressiveTiming.sample: self values tempo=
  mtlm.observation.rhythm:ExpressiveTiming.steady: self
  mtlm.observation.rhythm:GaussianTiming: drift= noise= outliers= slowest= fastest= steps=
  mtlm.observation.rhythm:GaussianTiming.adapt: self intervals values tempi
  mtlm.observation.rhythm:GaussianTiming.batched: null
  mtlm.observation.rhythm:GaussianTiming.between: self shortest longest steps
  mtlm.observation.rhythm:GaussianTiming.log_emit: self intervals values
  mtlm.observation.rhythm:GaussianTiming.log_likelihood: self intervals values lengths=
  mtlm.observation.rhythm:GaussianTiming.log_walk: self intervals
  mtlm.observation.rhythm:GaussianTiming.sample: self values tempo=
  mtlm.observation.rhythm:GaussianTiming.steady: self
  mtlm.observation.rhythm:Timing: slowest fastest steps
  mtlm.observation.rhythm:Timing.adapt: self intervals values tempi
  mtlm.observation.rhythm:Timing.batched: null
  mtlm.observation.rhythm:Timing.between: self shortest longest steps
  mtlm.observation.rhythm:Timing.log_emit: self intervals values
  mtlm.observation.rhythm:Timing.log_likelihood: self intervals values lengths=
  mtlm.observation.rhythm:Timing.log_walk: self intervals
  mtlm.observation.rhythm:Timing.sample: self values tempo=
  mtlm.observation.rhythm:Timing.steady: self
  mtlm.observation.sequencer:FrameMixture: exponent= compression= shape= rate=
  mtlm.observation.sequencer:FrameMixture.log_likelihood: self spectrogram mixed precision
  mtlm.observation.sequencer:FrameMixture.precision: self error weights lengths=
  mtlm.observation.sequencer:FrameMixture.sample: self mixed precision
  mtlm.observation.sequencer:FrameMixture.weights: self spectrogram floor lengths=
  mtlm.observation.sequencer:Library: sounds sample_rate
  mtlm.observation.sequencer:Library.find: self note
  mtlm.observation.sequencer:Sound: samples pitch= name=
  mtlm.observation.sequencer:Sound.name: null
  mtlm.observation.sequencer:Sound.pitch: null
  mtlm.observation.sequencer:Sound.samples: null
  mtlm.observation.sequencer:fm_library: pitches= sample_rate=
  mtlm.observation.sequencer:play: notes library gain= duration_s=
  mtlm.observation.sequencer:synthesise: notes sample_rate=
  mtlm.observation.singing:F0Model: distribution= scale= skew= weight= unvoiced_cost= onset_cue= glides= adapt=
  mtlm.observation.singing:F0Model.log_density: self deviation spread=
  mtlm.observation.singing:F0Model.log_likelihood: self frames pitches longest spread=
  mtlm.observation.singing:F0Model.measure: self pitch
  mtlm.observation.singing:F0Model.sample: self notes
  mtlm.observation.singing:F0Model.tatum_scores: self frames pitches spread=
  mtlm.observation.singing:Singer: tuning= spread=
  mtlm.observation.singing:Singer.spread: null
  mtlm.observation.singing:Singer.tuning: null
  mtlm.observation.singing:TatumFrames: pitch seconds onset doubts=
  mtlm.observation.singing:TatumFrames.doubts: null
  mtlm.observation.singing:TatumFrames.onset: null
  mtlm.observation.singing:TatumFrames.pitch: null
  mtlm.observation.singing:TatumFrames.seconds: null
  mtlm.observation.singing:TatumFrames.transposed: self semitones
  mtlm.observation.singing:VoiceFinder: width=
  mtlm.observation.singing:VoiceFinder.config: self
  mtlm.observation.singing:VoiceFinder.forward: self spectra
  mtlm.observation.singing:VoiceFinder.kind: null
  mtlm.observation.singing:VoiceFinder.pulse: self spectra
  mtlm.observation.voice:Events: onset_s offset_s pitch spread voiced_s
  mtlm.observation.voice:Performance: tempo_s= tempo_spread_s= tempo_drift_s= stealing_s= payback= timing_s= timing_share=
    silence_share= tuning_spread= tuning_drift= intonation= event_pitch= spread_share= stray=
  mtlm.observation.voice:Performance.duration_variance: self notes
  mtlm.observation.voice:Performance.event_pitch: null
  mtlm.observation.voice:Performance.intonation: null
  mtlm.observation.voice:Performance.payback: null
  mtlm.observation.voice:Performance.pitch_variance: self notes
  mtlm.observation.voice:Performance.scaled: self timing pitch
  mtlm.observation.voice:Performance.segments: self events onset_prior longest lengths= scales=
  mtlm.observation.voice:Performance.silence_share: null
  mtlm.observation.voice:Performance.spread_share: null
  mtlm.observation.voice:Performance.stealing_s: null
  mtlm.observation.voice:Performance.stealing_variance: null
  mtlm.observation.voice:Performance.stray: null
  mtlm.observation.voice:Performance.tempo_drift_s: null
  mtlm.observation.voice:Performance.tempo_s: null
  mtlm.observation.voice:Performance.tempo_spread_s: null
  mtlm.observation.voice:Performance.timing_dynamics: self like
  mtlm.observation.voice:Performance.timing_evidence: self notes values
  mtlm.observation.voice:Performance.timing_s: null
  mtlm.observation.voice:Performance.timing_share: null
  mtlm.observation.voice:Performance.tuning_drift: null
  mtlm.observation.voice:Performance.tuning_dynamics: self like
  mtlm.observation.voice:Performance.tuning_evidence: self notes pitches
  mtlm.observation.voice:Performance.tuning_spread: null
  mtlm.observation.voice:Singer: tempo= slowing= tempo_drift= timing_s= tuning= sinking= tuning_drift= intonation= glide_s=
    vibrato= legato= words= noise_db=
  mtlm.observation.voice:Singer.glide_s: null
  mtlm.observation.voice:Singer.intonation: null
  mtlm.observation.voice:Singer.legato: null
  mtlm.observation.voice:Singer.noise_db: null
  mtlm.observation.voice:Singer.sing: self score
  mtlm.observation.voice:Singer.sinking: null
  mtlm.observation.voice:Singer.slowing: null
  mtlm.observation.voice:Singer.tempo: null
  mtlm.observation.voice:Singer.tempo_drift: null
  mtlm.observation.voice:Singer.timing_s: null
  mtlm.observation.voice:Singer.tuning: null
  mtlm.observation.voice:Singer.tuning_drift: null
  mtlm.observation.voice:Singer.vibrato: null
  mtlm.observation.voice:Singer.words: null
  mtlm.observation.voice:SungEvents: onset_s offset_s pitch spread voiced_s
  mtlm.pipelines:HandsTranscriber: language= network= bars= weights= meters= rounds= * multipitch=
  mtlm.pipelines:HandsTranscriber.check_method: self inference
  mtlm.pipelines:HandsTranscriber.correct: self evidence **options
  mtlm.pipelines:HandsTranscriber.default_multipitch: null
  mtlm.pipelines:HandsTranscriber.device: null
  mtlm.pipelines:HandsTranscriber.draws: null
  mtlm.pipelines:HandsTranscriber.forward: self evidence inference= * progress=
  mtlm.pipelines:HandsTranscriber.methods: self
  mtlm.pipelines:HandsTranscriber.observe: self sources * progress= **options
  mtlm.pipelines:HandsTranscriber.staged: null
  mtlm.pipelines:HandsTranscriber.system: null
  mtlm.pipelines:HandsTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.pipelines:HandsTranscriber.write: self posterior reading= * samples=
  mtlm.pipelines:RhythmTranscriber: language= timing= cues= adapt= language_weight= hands= * multipitch=
  mtlm.pipelines:RhythmTranscriber.check_method: self inference
  mtlm.pipelines:RhythmTranscriber.correct: self evidence **options
  mtlm.pipelines:RhythmTranscriber.default_multipitch: null
  mtlm.pipelines:RhythmTranscriber.device: null
  mtlm.pipelines:RhythmTranscriber.draws: null
  mtlm.pipelines:RhythmTranscriber.forward: self evidence inference= * progress=
  mtlm.pipelines:RhythmTranscriber.methods: self
  mtlm.pipelines:RhythmTranscriber.observe: self sources * progress= **options
  mtlm.pipelines:RhythmTranscriber.staged: null
  mtlm.pipelines:RhythmTranscriber.system: null
  mtlm.pipelines:RhythmTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.pipelines:RhythmTranscriber.write: self posterior reading= * samples=
  mtlm.pipelines:SingingTranscriber: language= observation= lag_s= lag_spread_s= concentration= sampling_weight= average=
    * finder= chords= multipitch=
  mtlm.pipelines:SingingTranscriber.check_method: self inference
  mtlm.pipelines:SingingTranscriber.correct: self evidence **options
  mtlm.pipelines:SingingTranscriber.default_multipitch: null
  mtlm.pipelines:SingingTranscriber.device: null
  mtlm.pipelines:SingingTranscriber.draws: null
  mtlm.pipelines:SingingTranscriber.forward: self evidence inference= * progress=
  mtlm.pipelines:SingingTranscriber.methods: self
  mtlm.pipelines:SingingTranscriber.observe: self sources * progress= **options
  mtlm.pipelines:SingingTranscriber.staged: null
  mtlm.pipelines:SingingTranscriber.system: null
  mtlm.pipelines:SingingTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.pipelines:SingingTranscriber.transcribe_batch: self sources beats inference= * seed= progress=
  mtlm.pipelines:SingingTranscriber.write: self posterior reading= * samples=
  mtlm.pipelines:VoiceTranscriber: language= onsets= performance= rhythm_prior= pitch_prior= scale_weight= fixed_segmentation=
    adapt= bars=
  mtlm.pipelines:VoiceTranscriber.check_method: self inference
  mtlm.pipelines:VoiceTranscriber.correct: self evidence **options
  mtlm.pipelines:VoiceTranscriber.device: null
  mtlm.pipelines:VoiceTranscriber.draws: null
  mtlm.pipelines:VoiceTranscriber.forward: self evidence inference= * progress=
  mtlm.pipelines:VoiceTranscriber.methods: self
  mtlm.pipelines:VoiceTranscriber.observe: self sources * progress= **options
  mtlm.pipelines:VoiceTranscriber.staged: null
  mtlm.pipelines:VoiceTranscriber.system: null
  mtlm.pipelines:VoiceTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.pipelines:VoiceTranscriber.write: self posterior reading= * samples=
  mtlm.plot.chords:plot_chord_tones: probability title=
  mtlm.plot.multipitch:plot_evidence: spectra activations evidence hop_s
  mtlm.plot.notes:plot_notes: transcription ax=
  mtlm.plot.rhythm:plot_tempo: transcription ax=
  mtlm.plot.sequencer:plot_activations: activations ax=
  mtlm.plot.sequencer:plot_corruption: counts curves
  mtlm.plot.singing:plot_improvement: errors ax=
  mtlm.plot.singing:plot_patterns: model patterns= * song=
  mtlm.plot.voice:plot_onsets: audio detector=
  mtlm.plot:plot_confusions: notes ax= * of= size=
  mtlm.plot:plot_error_rates: notes by= ax= * bins=
  mtlm.plot:plot_errors: notes ax=
  mtlm.plot:plot_reliability: notes ax= * bins=
  mtlm.saveable:Saveable: '*args **kwargs'
  mtlm.saveable:Saveable.config: self
  mtlm.seeding:seeded: seed device=
  mtlm.simulation.piano:Instrument: notes is_piano= layers=
  mtlm.simulation.piano:Instrument.is_piano: null
  mtlm.simulation.piano:Instrument.nearest: self pitch
  mtlm.simulation.piano:Instrument.sustains: null
  mtlm.simulation.piano:Instrument.touches: null
  mtlm.simulation.piano:from_folder: folder is_piano=
  mtlm.simulation.piano:from_partials: rng length_s= step=
  mtlm.simulation.piano:from_sound_font: font program= velocity= * keys= length_s=
  mtlm.simulation.piano:perform: staves seconds rng
  mtlm.simulation.piano:record: notes instrument seconds rng
  mtlm.simulation:Singer: tempo= slowing= tempo_drift= timing_s= tuning= sinking= tuning_drift= intonation= glide_s= vibrato=
    legato= words= noise_db=
  mtlm.simulation:Singer.glide_s: null
  mtlm.simulation:Singer.intonation: null
  mtlm.simulation:Singer.legato: null
  mtlm.simulation:Singer.noise_db: null
  mtlm.simulation:Singer.sing: self score
  mtlm.simulation:Singer.sinking: null
  mtlm.simulation:Singer.slowing: null
  mtlm.simulation:Singer.tempo: null
  mtlm.simulation:Singer.tempo_drift: null
  mtlm.simulation:Singer.timing_s: null
  mtlm.simulation:Singer.tuning: null
  mtlm.simulation:Singer.tuning_drift: null
  mtlm.simulation:Singer.vibrato: null
  mtlm.simulation:Singer.words: null
  mtlm.simulation:sing: notes
  mtlm.systems.base:Gibbs: sweeps= chains=
  mtlm.systems.base:Gibbs.chains: null
  mtlm.systems.base:Gibbs.name: null
  mtlm.systems.base:Gibbs.sweeps: null
  mtlm.systems.base:Method: ''
  mtlm.systems.base:Transcriber: '*args **kwargs'
  mtlm.systems.base:Transcriber.check_method: self inference
  mtlm.systems.base:Transcriber.correct: self evidence **options
  mtlm.systems.base:Transcriber.device: null
  mtlm.systems.base:Transcriber.draws: null
  mtlm.systems.base:Transcriber.forward: self evidence inference= * progress=
  mtlm.systems.base:Transcriber.methods: self
  mtlm.systems.base:Transcriber.observe: self sources * progress= **options
  mtlm.systems.base:Transcriber.staged: null
  mtlm.systems.base:Transcriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.base:Transcriber.write: self posterior reading= * samples=
  mtlm.systems.base:Viterbi: ''
  mtlm.systems.base:Viterbi.name: null
  mtlm.systems.hands:HandsEvidence: lengths intervals meters log_meter log_place log_value period_s onset notes takes log_beat=
    log_bar= corrected= * origins=
  mtlm.systems.hands:HandsEvidence.conditions: self piece
  mtlm.systems.hands:HandsEvidence.corrected: null
  mtlm.systems.hands:HandsEvidence.log_bar: null
  mtlm.systems.hands:HandsEvidence.log_beat: null
  mtlm.systems.hands:HandsEvidence.origins: null
  mtlm.systems.hands:HandsEvidence.outer_pitches: self piece
  mtlm.systems.hands:HandsEvidence.sections: self piece rank
  mtlm.systems.hands:HandsEvidence.to: self device
  mtlm.systems.hands:HandsPosterior: evidence language weights
  mtlm.systems.hands:HandsPosterior.candidates: self count
  mtlm.systems.hands:HandsPosterior.decoder: self ranks
  mtlm.systems.hands:HandsPosterior.entropy: self
  mtlm.systems.hands:HandsPosterior.log_normaliser: null
  mtlm.systems.hands:HandsPosterior.log_prob: self reference
  mtlm.systems.hands:HandsPosterior.marginals: null
  mtlm.systems.hands:HandsPosterior.mode: null
  mtlm.systems.hands:HandsPosterior.path: self reading
  mtlm.systems.hands:HandsPosterior.sample: self sample_shape=
  mtlm.systems.hands:HandsPosterior.topk: self k
  mtlm.systems.hands:HandsPosterior.trace: null
  mtlm.systems.hands:HandsReading: rank ticks
  mtlm.systems.hands:HandsReading.rank: null
  mtlm.systems.hands:HandsReading.ticks: null
  mtlm.systems.hands:HandsTranscriber: language= network= bars= weights= meters= rounds= * multipitch=
  mtlm.systems.hands:HandsTranscriber.check_method: self inference
  mtlm.systems.hands:HandsTranscriber.correct: self evidence **options
  mtlm.systems.hands:HandsTranscriber.default_multipitch: null
  mtlm.systems.hands:HandsTranscriber.device: null
  mtlm.systems.hands:HandsTranscriber.draws: null
  mtlm.systems.hands:HandsTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.hands:HandsTranscriber.methods: self
  mtlm.systems.hands:HandsTranscriber.observe: self sources * progress= **options
  mtlm.systems.hands:HandsTranscriber.staged: null
  mtlm.systems.hands:HandsTranscriber.system: null
  mtlm.systems.hands:HandsTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.hands:HandsTranscriber.write: self posterior reading= * samples=
  mtlm.systems.hands:HandsWeights: language= place= beat= value= timing= unevenness= jitter_s=
  mtlm.systems.hands:HandsWeights.beat: null
  mtlm.systems.hands:HandsWeights.jitter_s: null
  mtlm.systems.hands:HandsWeights.language: null
  mtlm.systems.hands:HandsWeights.place: null
  mtlm.systems.hands:HandsWeights.timing: null
  mtlm.systems.hands:HandsWeights.unevenness: null
  mtlm.systems.hands:HandsWeights.value: null
  mtlm.systems.hands:TwoHandTranscriber: language= network= bars= weights= meters= rounds=
  mtlm.systems.hands:TwoHandTranscriber.check_method: self inference
  mtlm.systems.hands:TwoHandTranscriber.correct: self evidence **options
  mtlm.systems.hands:TwoHandTranscriber.device: null
  mtlm.systems.hands:TwoHandTranscriber.draws: null
  mtlm.systems.hands:TwoHandTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.hands:TwoHandTranscriber.methods: self
  mtlm.systems.hands:TwoHandTranscriber.observe: self sources * progress= **options
  mtlm.systems.hands:TwoHandTranscriber.staged: null
  mtlm.systems.hands:TwoHandTranscriber.system: null
  mtlm.systems.hands:TwoHandTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.hands:TwoHandTranscriber.write: self posterior reading= * samples=
  mtlm.systems.multipitch.paper:HarmonicEvidence: lengths spectrogram duration_s= given= * origins=
  mtlm.systems.multipitch.paper:HarmonicEvidence.duration_s: null
  mtlm.systems.multipitch.paper:HarmonicEvidence.given: null
  mtlm.systems.multipitch.paper:HarmonicEvidence.heard: self
  mtlm.systems.multipitch.paper:HarmonicEvidence.observed: self
  mtlm.systems.multipitch.paper:HarmonicEvidence.origins: null
  mtlm.systems.multipitch.paper:HarmonicEvidence.to: self device
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber: language= * counts= eta_gain= eta_noise= alpha= tolerance=
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.check_method: self inference
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.correct: self evidence **options
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.device: null
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.draws: null
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.methods: self
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.observe: self sources * progress= **options
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.staged: null
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.system: null
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.multipitch.paper:MaskedNMFTranscriber.write: self posterior reading= * samples=
  mtlm.systems.multipitch.paper:MultiplicativeUpdates: iterations=
  mtlm.systems.multipitch.paper:MultiplicativeUpdates.iterations: null
  mtlm.systems.multipitch.paper:MultiplicativeUpdates.name: null
  mtlm.systems.multipitch.paper:RollPosterior: evidence best tables= draws= diagnostics=
  mtlm.systems.multipitch.paper:RollPosterior.candidates: self count
  mtlm.systems.multipitch.paper:RollPosterior.entropy: self
  mtlm.systems.multipitch.paper:RollPosterior.log_normaliser: null
  mtlm.systems.multipitch.paper:RollPosterior.log_prob: self reference
  mtlm.systems.multipitch.paper:RollPosterior.marginals: null
  mtlm.systems.multipitch.paper:RollPosterior.mode: null
  mtlm.systems.multipitch.paper:RollPosterior.sample: self sample_shape=
  mtlm.systems.multipitch.paper:RollPosterior.topk: self k
  mtlm.systems.multipitch.paper:RollPosterior.trace: null
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber: threshold=
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.check_method: self inference
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.correct: self evidence **options
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.device: null
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.draws: null
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.methods: self
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.observe: self sources * progress= **options
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.staged: null
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.system: null
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.multipitch.paper:ThresholdedNMFTranscriber.write: self posterior reading= * samples=
  mtlm.systems.multipitch:MaskedNMFTranscriber: language= * counts= eta_gain= eta_noise= alpha= tolerance=
  mtlm.systems.multipitch:MaskedNMFTranscriber.check_method: self inference
  mtlm.systems.multipitch:MaskedNMFTranscriber.correct: self evidence **options
  mtlm.systems.multipitch:MaskedNMFTranscriber.device: null
  mtlm.systems.multipitch:MaskedNMFTranscriber.draws: null
  mtlm.systems.multipitch:MaskedNMFTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.multipitch:MaskedNMFTranscriber.methods: self
  mtlm.systems.multipitch:MaskedNMFTranscriber.observe: self sources * progress= **options
  mtlm.systems.multipitch:MaskedNMFTranscriber.staged: null
  mtlm.systems.multipitch:MaskedNMFTranscriber.system: null
  mtlm.systems.multipitch:MaskedNMFTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.multipitch:MaskedNMFTranscriber.write: self posterior reading= * samples=
  mtlm.systems.multipitch:MultipitchEvidence: lengths sounding onset= release= force= level= hop_s= lowest_pitch= duration_s=
    tuning_cents= given= held= pedal= is_faint= * origins=
  mtlm.systems.multipitch:MultipitchEvidence.check: self
  mtlm.systems.multipitch:MultipitchEvidence.duration_s: null
  mtlm.systems.multipitch:MultipitchEvidence.end_s: null
  mtlm.systems.multipitch:MultipitchEvidence.force: null
  mtlm.systems.multipitch:MultipitchEvidence.given: null
  mtlm.systems.multipitch:MultipitchEvidence.held: null
  mtlm.systems.multipitch:MultipitchEvidence.hop_s: null
  mtlm.systems.multipitch:MultipitchEvidence.is_faint: null
  mtlm.systems.multipitch:MultipitchEvidence.level: null
  mtlm.systems.multipitch:MultipitchEvidence.lowest_pitch: null
  mtlm.systems.multipitch:MultipitchEvidence.notes_given: null
  mtlm.systems.multipitch:MultipitchEvidence.onset: null
  mtlm.systems.multipitch:MultipitchEvidence.origins: null
  mtlm.systems.multipitch:MultipitchEvidence.pedal: null
  mtlm.systems.multipitch:MultipitchEvidence.pitches: null
  mtlm.systems.multipitch:MultipitchEvidence.release: null
  mtlm.systems.multipitch:MultipitchEvidence.to: self device
  mtlm.systems.multipitch:MultipitchEvidence.tuning_cents: null
  mtlm.systems.multipitch:MultipitchPosterior: evidence log_init log_trans log_emit
  mtlm.systems.multipitch:MultipitchPosterior.candidates: self count
  mtlm.systems.multipitch:MultipitchPosterior.entropy: self
  mtlm.systems.multipitch:MultipitchPosterior.log_normaliser: null
  mtlm.systems.multipitch:MultipitchPosterior.log_prob: self reference
  mtlm.systems.multipitch:MultipitchPosterior.log_weight: self reading
  mtlm.systems.multipitch:MultipitchPosterior.marginals: null
  mtlm.systems.multipitch:MultipitchPosterior.mode: null
  mtlm.systems.multipitch:MultipitchPosterior.sample: self sample_shape=
  mtlm.systems.multipitch:MultipitchPosterior.topk: self k
  mtlm.systems.multipitch:MultipitchPosterior.trace: null
  mtlm.systems.multipitch:MultipitchReading: states
  mtlm.systems.multipitch:MultipitchReading.states: null
  mtlm.systems.multipitch:MultipitchTranscriber: observation= chords= language= * context= tuning= by_pitch= attacks= adapt=
    network= chain= onsets= chord_prior= chord_network= vocabulary=
  mtlm.systems.multipitch:MultipitchTranscriber.check_method: self inference
  mtlm.systems.multipitch:MultipitchTranscriber.correct: self evidence **options
  mtlm.systems.multipitch:MultipitchTranscriber.device: null
  mtlm.systems.multipitch:MultipitchTranscriber.draws: null
  mtlm.systems.multipitch:MultipitchTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.multipitch:MultipitchTranscriber.methods: self
  mtlm.systems.multipitch:MultipitchTranscriber.observe: self sources * progress= **options
  mtlm.systems.multipitch:MultipitchTranscriber.staged: null
  mtlm.systems.multipitch:MultipitchTranscriber.system: null
  mtlm.systems.multipitch:MultipitchTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.multipitch:MultipitchTranscriber.write: self posterior reading= * samples=
  mtlm.systems.multipitch:MultiplicativeUpdates: iterations=
  mtlm.systems.multipitch:MultiplicativeUpdates.iterations: null
  mtlm.systems.multipitch:MultiplicativeUpdates.name: null
  mtlm.systems.multipitch:NoteDecoder: hop_s lowest_pitch= language= * context=
  mtlm.systems.multipitch:NoteDecoder.forward: self frames onsets= lengths= * logits=
  mtlm.systems.multipitch:NoteDecoder.write: self posterior reading= * samples=
  mtlm.systems.multipitch:ThresholdedNMFTranscriber: threshold=
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.check_method: self inference
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.correct: self evidence **options
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.device: null
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.draws: null
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.methods: self
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.observe: self sources * progress= **options
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.staged: null
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.system: null
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.multipitch:ThresholdedNMFTranscriber.write: self posterior reading= * samples=
  mtlm.systems.rhythm:LineTranscriber: language= timing= cues= adapt= language_weight=
  mtlm.systems.rhythm:LineTranscriber.check_method: self inference
  mtlm.systems.rhythm:LineTranscriber.correct: self evidence **options
  mtlm.systems.rhythm:LineTranscriber.device: null
  mtlm.systems.rhythm:LineTranscriber.draws: null
  mtlm.systems.rhythm:LineTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.rhythm:LineTranscriber.methods: self
  mtlm.systems.rhythm:LineTranscriber.observe: self sources * progress= **options
  mtlm.systems.rhythm:LineTranscriber.staged: null
  mtlm.systems.rhythm:LineTranscriber.system: null
  mtlm.systems.rhythm:LineTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.rhythm:LineTranscriber.write: self posterior reading= * samples=
  mtlm.systems.rhythm:NeuralRhythmModel: network= guide= share=
  mtlm.systems.rhythm:NeuralRhythmModel.automata: self meter=
  mtlm.systems.rhythm:NeuralRhythmModel.config: self
  mtlm.systems.rhythm:NeuralRhythmModel.count: self rhythm
  mtlm.systems.rhythm:NeuralRhythmModel.fit: self scores
  mtlm.systems.rhythm:NeuralRhythmModel.learns_piece: null
  mtlm.systems.rhythm:NeuralRhythmModel.log_prob: self values lengths= * meter=
  mtlm.systems.rhythm:NeuralRhythmModel.sample: self length * meter=
  mtlm.systems.rhythm:NeuralRhythmModel.stepwise_prior: self power
  mtlm.systems.rhythm:Particles: sweeps= chains= particles=
  mtlm.systems.rhythm:Particles.chains: null
  mtlm.systems.rhythm:Particles.name: null
  mtlm.systems.rhythm:Particles.particles: null
  mtlm.systems.rhythm:Particles.sweeps: null
  mtlm.systems.rhythm:RhythmEvidence: lengths intervals log_values= pitch= tempo= meters= onsets= lines= press_cues= corrected=
    * origins=
  mtlm.systems.rhythm:RhythmEvidence.VALUES: null
  mtlm.systems.rhythm:RhythmEvidence.corrected: null
  mtlm.systems.rhythm:RhythmEvidence.lines: null
  mtlm.systems.rhythm:RhythmEvidence.log_values: null
  mtlm.systems.rhythm:RhythmEvidence.meters: null
  mtlm.systems.rhythm:RhythmEvidence.onsets: null
  mtlm.systems.rhythm:RhythmEvidence.origins: null
  mtlm.systems.rhythm:RhythmEvidence.pitch: null
  mtlm.systems.rhythm:RhythmEvidence.press_cues: null
  mtlm.systems.rhythm:RhythmEvidence.tempo: null
  mtlm.systems.rhythm:RhythmEvidence.to: self device
  mtlm.systems.rhythm:RhythmPosterior: evidence automata weighted heard choice= language=
  mtlm.systems.rhythm:RhythmPosterior.candidates: self count
  mtlm.systems.rhythm:RhythmPosterior.confidence: self reading
  mtlm.systems.rhythm:RhythmPosterior.entropy: self
  mtlm.systems.rhythm:RhythmPosterior.log_normaliser: null
  mtlm.systems.rhythm:RhythmPosterior.log_prob: self reference
  mtlm.systems.rhythm:RhythmPosterior.marginals: null
  mtlm.systems.rhythm:RhythmPosterior.mode: null
  mtlm.systems.rhythm:RhythmPosterior.patterns: self
  mtlm.systems.rhythm:RhythmPosterior.read: self path
  mtlm.systems.rhythm:RhythmPosterior.sample: self sample_shape=
  mtlm.systems.rhythm:RhythmPosterior.topk: self k
  mtlm.systems.rhythm:RhythmPosterior.trace: null
  mtlm.systems.rhythm:RhythmPosterior.trellis: self
  mtlm.systems.rhythm:RhythmReading: values quarter_s automaton start score
  mtlm.systems.rhythm:RhythmReading.automaton: null
  mtlm.systems.rhythm:RhythmReading.quarter_s: null
  mtlm.systems.rhythm:RhythmReading.score: null
  mtlm.systems.rhythm:RhythmReading.start: null
  mtlm.systems.rhythm:RhythmReading.values: null
  mtlm.systems.rhythm:RhythmTranscriber: language= timing= cues= adapt= language_weight= hands= * multipitch=
  mtlm.systems.rhythm:RhythmTranscriber.check_method: self inference
  mtlm.systems.rhythm:RhythmTranscriber.correct: self evidence **options
  mtlm.systems.rhythm:RhythmTranscriber.default_multipitch: null
  mtlm.systems.rhythm:RhythmTranscriber.device: null
  mtlm.systems.rhythm:RhythmTranscriber.draws: null
  mtlm.systems.rhythm:RhythmTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.rhythm:RhythmTranscriber.methods: self
  mtlm.systems.rhythm:RhythmTranscriber.observe: self sources * progress= **options
  mtlm.systems.rhythm:RhythmTranscriber.staged: null
  mtlm.systems.rhythm:RhythmTranscriber.system: null
  mtlm.systems.rhythm:RhythmTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.rhythm:RhythmTranscriber.write: self posterior reading= * samples=
  mtlm.systems.rhythm:SampledRhythmPosterior: fixed draws mode= diagnostics= trace=
  mtlm.systems.rhythm:SampledRhythmPosterior.candidates: self count
  mtlm.systems.rhythm:SampledRhythmPosterior.confidence: self reading
  mtlm.systems.rhythm:SampledRhythmPosterior.entropy: self
  mtlm.systems.rhythm:SampledRhythmPosterior.log_normaliser: null
  mtlm.systems.rhythm:SampledRhythmPosterior.log_prob: self reference
  mtlm.systems.rhythm:SampledRhythmPosterior.marginals: null
  mtlm.systems.rhythm:SampledRhythmPosterior.mode: null
  mtlm.systems.rhythm:SampledRhythmPosterior.patterns: self
  mtlm.systems.rhythm:SampledRhythmPosterior.sample: self sample_shape=
  mtlm.systems.rhythm:SampledRhythmPosterior.topk: self k
  mtlm.systems.rhythm:SampledRhythmPosterior.trace: null
  mtlm.systems.rhythm:train_cues: scores steps= device= progress=
  mtlm.systems.sequencer:PosteriorMode: iterations= threshold=
  mtlm.systems.sequencer:PosteriorMode.iterations: null
  mtlm.systems.sequencer:PosteriorMode.name: null
  mtlm.systems.sequencer:PosteriorMode.threshold: null
  mtlm.systems.sequencer:Pursuit: iterations= threshold= rounds= sweeps= evidence=
  mtlm.systems.sequencer:Pursuit.evidence: null
  mtlm.systems.sequencer:Pursuit.iterations: null
  mtlm.systems.sequencer:Pursuit.name: null
  mtlm.systems.sequencer:Pursuit.rounds: null
  mtlm.systems.sequencer:Pursuit.sweeps: null
  mtlm.systems.sequencer:Pursuit.threshold: null
  mtlm.systems.sequencer:SequencerEvidence: lengths spectrogram samples sample_lengths level duration_s dictionaries gain=
    * origins=
  mtlm.systems.sequencer:SequencerEvidence.gain: null
  mtlm.systems.sequencer:SequencerEvidence.origins: null
  mtlm.systems.sequencer:SequencerEvidence.to: self device
  mtlm.systems.sequencer:SequencerPosterior: evidence events waveform_fit
  mtlm.systems.sequencer:SequencerPosterior.candidates: self count
  mtlm.systems.sequencer:SequencerPosterior.entropy: self
  mtlm.systems.sequencer:SequencerPosterior.log_normaliser: null
  mtlm.systems.sequencer:SequencerPosterior.log_prob: self reference
  mtlm.systems.sequencer:SequencerPosterior.marginals: null
  mtlm.systems.sequencer:SequencerPosterior.mode: null
  mtlm.systems.sequencer:SequencerPosterior.sample: self sample_shape=
  mtlm.systems.sequencer:SequencerPosterior.topk: self k
  mtlm.systems.sequencer:SequencerPosterior.trace: null
  mtlm.systems.sequencer:SequencerReading: counts sound onset_s length_s volume confidence
  mtlm.systems.sequencer:SequencerReading.confidence: null
  mtlm.systems.sequencer:SequencerReading.counts: null
  mtlm.systems.sequencer:SequencerReading.length_s: null
  mtlm.systems.sequencer:SequencerReading.onset_s: null
  mtlm.systems.sequencer:SequencerReading.sound: null
  mtlm.systems.sequencer:SequencerReading.volume: null
  mtlm.systems.sequencer:SequencerTranscriber: language= observation=
  mtlm.systems.sequencer:SequencerTranscriber.activations: self source library * sample_rate= iterations=
  mtlm.systems.sequencer:SequencerTranscriber.check_method: self inference
  mtlm.systems.sequencer:SequencerTranscriber.correct: self evidence **options
  mtlm.systems.sequencer:SequencerTranscriber.device: null
  mtlm.systems.sequencer:SequencerTranscriber.draws: null
  mtlm.systems.sequencer:SequencerTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.sequencer:SequencerTranscriber.methods: self
  mtlm.systems.sequencer:SequencerTranscriber.observe: self sources * progress= **options
  mtlm.systems.sequencer:SequencerTranscriber.resynthesise: self result library
  mtlm.systems.sequencer:SequencerTranscriber.staged: null
  mtlm.systems.sequencer:SequencerTranscriber.system: null
  mtlm.systems.sequencer:SequencerTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.sequencer:SequencerTranscriber.write: self posterior reading= * samples=
  mtlm.systems.singing:NeuralMelodyModel: network= guide= share=
  mtlm.systems.singing:NeuralMelodyModel.config: self
  mtlm.systems.singing:NeuralMelodyModel.conjugate: null
  mtlm.systems.singing:NeuralMelodyModel.count_events: self melodies
  mtlm.systems.singing:NeuralMelodyModel.device: null
  mtlm.systems.singing:NeuralMelodyModel.fit: self melodies
  mtlm.systems.singing:NeuralMelodyModel.log_prob: self melodies
  mtlm.systems.singing:NeuralMelodyModel.markov: null
  mtlm.systems.singing:NeuralMelodyModel.sample: self bars= * tempo=
  mtlm.systems.singing:NeuralMelodyModel.stepwise_prior: self
  mtlm.systems.singing:NeuralMelodyModel.tables: self
  mtlm.systems.singing:SingingEvidence: lengths log_likelihood symbols= edges= positions= shift= frames= settings= * origins=
  mtlm.systems.singing:SingingEvidence.edges: null
  mtlm.systems.singing:SingingEvidence.frames: null
  mtlm.systems.singing:SingingEvidence.origins: null
  mtlm.systems.singing:SingingEvidence.positions: null
  mtlm.systems.singing:SingingEvidence.settings: null
  mtlm.systems.singing:SingingEvidence.shift: null
  mtlm.systems.singing:SingingEvidence.symbols: null
  mtlm.systems.singing:SingingEvidence.to: self device
  mtlm.systems.singing:SingingPosterior: evidence problem tables power
  mtlm.systems.singing:SingingPosterior.candidates: self count
  mtlm.systems.singing:SingingPosterior.entropy: self
  mtlm.systems.singing:SingingPosterior.log_joint: self reading
  mtlm.systems.singing:SingingPosterior.log_normaliser: null
  mtlm.systems.singing:SingingPosterior.log_prob: self reference
  mtlm.systems.singing:SingingPosterior.marginals: null
  mtlm.systems.singing:SingingPosterior.mode: null
  mtlm.systems.singing:SingingPosterior.patterns: self
  mtlm.systems.singing:SingingPosterior.sample: self sample_shape=
  mtlm.systems.singing:SingingPosterior.support: null
  mtlm.systems.singing:SingingPosterior.topk: self k
  mtlm.systems.singing:SingingPosterior.trace: null
  mtlm.systems.singing:SingingReading: starts column pattern
  mtlm.systems.singing:SingingReading.column: null
  mtlm.systems.singing:SingingReading.pattern: null
  mtlm.systems.singing:SingingReading.starts: null
  mtlm.systems.singing:SingingTranscriber: language= observation= lag_s= lag_spread_s= concentration= sampling_weight= average=
    * finder= chords= multipitch=
  mtlm.systems.singing:SingingTranscriber.check_method: self inference
  mtlm.systems.singing:SingingTranscriber.correct: self evidence **options
  mtlm.systems.singing:SingingTranscriber.default_multipitch: null
  mtlm.systems.singing:SingingTranscriber.device: null
  mtlm.systems.singing:SingingTranscriber.draws: null
  mtlm.systems.singing:SingingTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.singing:SingingTranscriber.methods: self
  mtlm.systems.singing:SingingTranscriber.observe: self sources * progress= **options
  mtlm.systems.singing:SingingTranscriber.staged: null
  mtlm.systems.singing:SingingTranscriber.system: null
  mtlm.systems.singing:SingingTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.singing:SingingTranscriber.transcribe_batch: self sources beats inference= * seed= progress=
  mtlm.systems.singing:SingingTranscriber.write: self posterior reading= * samples=
  mtlm.systems.singing:SungMelodyTranscriber: language= observation= lag_s= lag_spread_s= concentration= sampling_weight=
    average= * finder=
  mtlm.systems.singing:SungMelodyTranscriber.check_method: self inference
  mtlm.systems.singing:SungMelodyTranscriber.correct: self evidence **options
  mtlm.systems.singing:SungMelodyTranscriber.device: null
  mtlm.systems.singing:SungMelodyTranscriber.draws: null
  mtlm.systems.singing:SungMelodyTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.singing:SungMelodyTranscriber.methods: self
  mtlm.systems.singing:SungMelodyTranscriber.observe: self sources * progress= **options
  mtlm.systems.singing:SungMelodyTranscriber.staged: null
  mtlm.systems.singing:SungMelodyTranscriber.system: null
  mtlm.systems.singing:SungMelodyTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.singing:SungMelodyTranscriber.transcribe_batch: self sources beats inference= * seed= progress=
  mtlm.systems.singing:SungMelodyTranscriber.write: self posterior reading= * samples=
  mtlm.systems.voice:ReversibleJump: sweeps= chains= start=
  mtlm.systems.voice:ReversibleJump.chains: null
  mtlm.systems.voice:ReversibleJump.name: null
  mtlm.systems.voice:ReversibleJump.start: null
  mtlm.systems.voice:ReversibleJump.sweeps: null
  mtlm.systems.voice:Rounding: ''
  mtlm.systems.voice:Rounding.name: null
  mtlm.systems.voice:SoloVoiceTranscriber: language= onsets= performance= rhythm_prior= pitch_prior= scale_weight= fixed_segmentation=
    adapt=
  mtlm.systems.voice:SoloVoiceTranscriber.check_method: self inference
  mtlm.systems.voice:SoloVoiceTranscriber.correct: self evidence **options
  mtlm.systems.voice:SoloVoiceTranscriber.device: null
  mtlm.systems.voice:SoloVoiceTranscriber.draws: null
  mtlm.systems.voice:SoloVoiceTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.voice:SoloVoiceTranscriber.methods: self
  mtlm.systems.voice:SoloVoiceTranscriber.observe: self sources * progress= **options
  mtlm.systems.voice:SoloVoiceTranscriber.staged: null
  mtlm.systems.voice:SoloVoiceTranscriber.system: null
  mtlm.systems.voice:SoloVoiceTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.voice:SoloVoiceTranscriber.write: self posterior reading= * samples=
  mtlm.systems.voice:VoiceEvidence: lengths onset_frames onset_probs contours meters= tempi= accompanied= corrections= * origins=
  mtlm.systems.voice:VoiceEvidence.accompanied: null
  mtlm.systems.voice:VoiceEvidence.corrections: null
  mtlm.systems.voice:VoiceEvidence.events: self dtype=
  mtlm.systems.voice:VoiceEvidence.likely: self
  mtlm.systems.voice:VoiceEvidence.longest_notes: self
  mtlm.systems.voice:VoiceEvidence.meters: null
  mtlm.systems.voice:VoiceEvidence.only: self kept
  mtlm.systems.voice:VoiceEvidence.origins: null
  mtlm.systems.voice:VoiceEvidence.prior: self dtype
  mtlm.systems.voice:VoiceEvidence.real: null
  mtlm.systems.voice:VoiceEvidence.tempi: null
  mtlm.systems.voice:VoiceEvidence.to: self device
  mtlm.systems.voice:VoicePosterior: evidence density start method progress=
  mtlm.systems.voice:VoicePosterior.candidates: self count
  mtlm.systems.voice:VoicePosterior.chains: null
  mtlm.systems.voice:VoicePosterior.entropy: self
  mtlm.systems.voice:VoicePosterior.log_joint: self reading
  mtlm.systems.voice:VoicePosterior.log_normaliser: null
  mtlm.systems.voice:VoicePosterior.log_prob: self reference
  mtlm.systems.voice:VoicePosterior.marginals: null
  mtlm.systems.voice:VoicePosterior.mode: null
  mtlm.systems.voice:VoicePosterior.pitch_marginals: null
  mtlm.systems.voice:VoicePosterior.r_hat: null
  mtlm.systems.voice:VoicePosterior.sample: self sample_shape=
  mtlm.systems.voice:VoicePosterior.topk: self k
  mtlm.systems.voice:VoicePosterior.trace: null
  mtlm.systems.voice:VoiceReading: starts values pitches
  mtlm.systems.voice:VoiceReading.of_notes: null
  mtlm.systems.voice:VoiceReading.pitches: null
  mtlm.systems.voice:VoiceReading.starts: null
  mtlm.systems.voice:VoiceReading.take: self index
  mtlm.systems.voice:VoiceReading.values: null
  mtlm.systems.voice:VoiceTranscriber: language= onsets= performance= rhythm_prior= pitch_prior= scale_weight= fixed_segmentation=
    adapt= bars=
  mtlm.systems.voice:VoiceTranscriber.check_method: self inference
  mtlm.systems.voice:VoiceTranscriber.correct: self evidence **options
  mtlm.systems.voice:VoiceTranscriber.device: null
  mtlm.systems.voice:VoiceTranscriber.draws: null
  mtlm.systems.voice:VoiceTranscriber.forward: self evidence inference= * progress=
  mtlm.systems.voice:VoiceTranscriber.methods: self
  mtlm.systems.voice:VoiceTranscriber.observe: self sources * progress= **options
  mtlm.systems.voice:VoiceTranscriber.staged: null
  mtlm.systems.voice:VoiceTranscriber.system: null
  mtlm.systems.voice:VoiceTranscriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems.voice:VoiceTranscriber.write: self posterior reading= * samples=
  mtlm.systems:Beam: width=
  mtlm.systems:Beam.name: null
  mtlm.systems:Beam.width: null
  mtlm.systems:EvidenceBatch: lengths * origins=
  mtlm.systems:EvidenceBatch.origins: null
  mtlm.systems:EvidenceBatch.to: self device
  mtlm.systems:Gibbs: sweeps= chains=
  mtlm.systems:Gibbs.chains: null
  mtlm.systems:Gibbs.name: null
  mtlm.systems:Gibbs.sweeps: null
  mtlm.systems:Method: ''
  mtlm.systems:Posterior: evidence
  mtlm.systems:Posterior.candidates: self count
  mtlm.systems:Posterior.entropy: self
  mtlm.systems:Posterior.log_normaliser: null
  mtlm.systems:Posterior.log_prob: self reference
  mtlm.systems:Posterior.marginals: null
  mtlm.systems:Posterior.mode: null
  mtlm.systems:Posterior.sample: self sample_shape=
  mtlm.systems:Posterior.topk: self k
  mtlm.systems:Posterior.trace: null
  mtlm.systems:SYSTEMS: null
  mtlm.systems:Transcriber: '*args **kwargs'
  mtlm.systems:Transcriber.check_method: self inference
  mtlm.systems:Transcriber.correct: self evidence **options
  mtlm.systems:Transcriber.device: null
  mtlm.systems:Transcriber.draws: null
  mtlm.systems:Transcriber.forward: self evidence inference= * progress=
  mtlm.systems:Transcriber.methods: self
  mtlm.systems:Transcriber.observe: self sources * progress= **options
  mtlm.systems:Transcriber.staged: null
  mtlm.systems:Transcriber.transcribe: self source inference= * seed= progress= **options
  mtlm.systems:Transcriber.write: self posterior reading= * samples=
  mtlm.systems:Viterbi: ''
  mtlm.systems:Viterbi.name: null
  mtlm.training:train_cues: scores steps= device= progress=
  mtlm:InputError: null
  mtlm:Result: notes meter= meter_changes= tempo= key_fifths= chords= contour= beats= log_prob= alternatives= diagnostics=
    title= inputs= * key_changes= swing= remarks= pedal= tempo_marks= bar_confidence= parts= command= corrections=
  mtlm:Result.alternatives: null
  mtlm:Result.audio: self
  mtlm:Result.bar_confidence: null
  mtlm:Result.beats: null
  mtlm:Result.chords: null
  mtlm:Result.command: null
  mtlm:Result.contour: null
  mtlm:Result.inputs: null
  mtlm:Result.key_changes: null
  mtlm:Result.key_fifths: null
  mtlm:Result.log_prob: null
  mtlm:Result.meter: null
  mtlm:Result.meter_changes: null
  mtlm:Result.of: null
  mtlm:Result.parts: null
  mtlm:Result.pedal: null
  mtlm:Result.plot: self ax=
  mtlm:Result.remarks: null
  mtlm:Result.review: self height=
  mtlm:Result.save: self path * sync=
  mtlm:Result.score: self
  mtlm:Result.score_beats: self
  mtlm:Result.swing: null
  mtlm:Result.tempo: null
  mtlm:Result.tempo_map: self
  mtlm:Result.tempo_marks: null
  mtlm:Result.title: null
  mtlm:Result.titled: null
  mtlm:__version__: null
  mtlm:decode: frames onsets= hop_s= lowest_pitch= * lengths= logits= context=
  mtlm:transcribe: source system * inference= seed= device= progress= **options
  mtlm:transcribe_batch: sources system * inference= seed= device= batch_size= memory_gb= progress= **options
configs:
  data: [asap, chords, chords_generated, example, folder, hands, hands_generated, maestro, maps, match, melodies, melodies_generated,
    mirdata, palestrina, piano, piano_generated, pop909, rhythm, rhythm_generated, rhythm_generated_long, rhythm_simulated,
    rwc, rwc_singing, scores, sequencer_drums, sequencer_excerpts, sequencer_excerpts_generated, sequencer_generated, sequencer_mismatched,
    sequencer_piano, sequencer_pop, singing_simulated, ssvd, vocadito, voice, voice_generated, whole]
  data=asap: [root, split, give_meter]
  data=chords: [root]
  data=chords_generated: [count, bars, seed]
  data=example: []
  data=folder: [root, system, library]
  data=hands: [root, give_meter, suffix]
  data=hands_generated: [count, bars, seed, give_meter]
  data=maestro: [root, split, seconds]
  data=maps: [root, pianos, seconds, split]
  data=match: [root, notes]
  data=melodies: [root, split]
  data=melodies_generated: [count, bars, seed]
  data=mirdata: [name, root, audio, notes, chords, beats, split, version]
  data=palestrina: [count, notes, seed]
  data=piano: [root, match]
  data=piano_generated: [count, bars, seed]
  data=pop909: [root]
  data=rhythm: [root, give_meter]
  data=rhythm_generated: [count, bars, seed]
  data=rhythm_generated_long: [count, bars, seed]
  data=rhythm_simulated: [root, count, notes, timing]
  data=rwc: [root, melody, given]
  data=rwc_singing: [root, given]
  data=scores: [root, suffixes]
  data=sequencer_drums: [library, count, snr_db]
  data=sequencer_excerpts: [root, training_s, test_s]
  data=sequencer_excerpts_generated: [count, bars, seed]
  data=sequencer_generated: [count, bars, seed]
  data=sequencer_mismatched: [root, library, match]
  data=sequencer_piano: [root, library, seconds, snr_db]
  data=sequencer_pop: [root, library, seconds, snr_db]
  data=singing_simulated: [count, bars, given]
  data=ssvd: [root, every]
  data=vocadito: [root, annotator]
  data=voice: [root, every]
  data=voice_generated: [count, bars, seed]
  data=whole: [root, give_meter, suffix]
  experiment: [chord_induction, hands_finetune, hands_switches, multipitch_finetune, multipitch_switches, multipitch_table,
    psp_perplexity, rhythm_table, sequencer_prior, sequencer_table, singing_beats, singing_switches, singing_table, voice_table]
  experiment=chord_induction: [unsupervised, unsupervised with keys, default, labeller, no keys, no bass, no cues]
  experiment=hands_finetune: [shipped 0, tuned 0, shipped 1, tuned 1]
  experiment=hands_switches: [default, no language model, no timing model, no beats from the bar network, no bar network,
    metre given]
  experiment=multipitch_finetune: [shipped 0, tuned 0, shipped 1, tuned 1]
  experiment=multipitch_switches: [default, no tuning, one template, no attacks, no adaptation, no chain, no onsets, no chord
      prior, linear, linear one template, linear no attacks, linear no adaptation]
  experiment=multipitch_table: [default, joint, acoustic, pretrained with labels, pretrained without labels, thresholded NMF]
  experiment=psp_perplexity: [Markov, PSP 10, PSP 30, PSP 50, key and previous pitch]
  experiment=rhythm_table: [real, simulated, note bigram, metrical, unsupervised, unsupervised + mod, supervised, supervised
      + mod, semi-supervised, semi-supervised + mod, default]
  experiment=sequencer_prior: []
  experiment=sequencer_table: [piano, pop, mismatched, drums, least_squares, no_prior, sparsity, continuation, position, full_prior,
    default]
  experiment=singing_beats: [bars, beats, nothing]
  experiment=singing_switches: [all on, no rests, no key, no previous pitch, no adaptation, no skew, no glides, no lag, no
      onset cue, Gaussian]
  experiment=singing_table: [Markov, PSP 10, PSP 30, Bayesian 10, Bayesian 30, default]
  experiment=voice_table: [ssvd, voice, palestrina, rounding, fixed segmentation, no rhythm prior, no pitch prior, full, default]
  inference: [auto, beam, gibbs, multiplicative, particles, posterior_mode, pursuit, reversible_jump, rounding, viterbi]
  keys: [task, seed, device, out, data_home, batch_size, memory_gb, deterministic, limit, shards, shard, sets, conditions,
    generated_sets, published, as_published, only, model, data, inference]
  language: [chord_hmm, chord_hmm_supervised, chord_hmm_unsupervised, chords, hands_language, note_chain, note_context, rhythm_context,
    rhythm_gru, rhythm_markov, rhythm_metrical, rhythm_patterns, rhythm_patterns_plain, rhythm_unsupervised, sequencer, sequencer_paper,
    singing, singing_gru, singing_markov, singing_no_key, singing_no_previous, singing_no_rests, singing_psp10, singing_psp30,
    singing_psp50, voice]
  model: [chord_hmm, multipitch, multipitch_nmf, multipitch_paper, multipitch_paper_acoustic, multipitch_paper_supervised,
    multipitch_paper_unsupervised, rhythm, rhythm_hands, rhythm_markov, rhythm_metrical, rhythm_patterns, rhythm_patterns_plain,
    rhythm_unsupervised, sequencer, sequencer_least_squares, sequencer_paper, singing, singing_gaussian, singing_markov, singing_psp10,
    singing_psp30, singing_psp50, voice, voice_unbarred]
  observation: [hands_network, piano, rhythm_expressive, rhythm_gaussian, sequencer, sequencer_paper, singing, singing_cauchy,
    singing_gaussian, voice]
  train: [chord_hmm_supervised, chord_hmm_unsupervised, chord_network, chords, hands_bars, hands_language, hands_network,
    note_context, piano, piano_simulated, rhythm_context, rhythm_cues, rhythm_gru, rhythm_markov, rhythm_metrical, rhythm_patterns,
    rhythm_patterns_plain, singing, singing_gru, singing_markov, singing_no_key, singing_no_previous, singing_no_rests, singing_psp10,
    singing_psp30, singing_psp50, voice, voice_finder]
flags: {mtlm: -h --help --version, mtlm evaluate: -h --help -o --output --skip-missing, mtlm gather: -h --help -o --output
    --by-seed, mtlm multipitch: -h --help -o --output --format --sync --instrument --plot --set --config-dir --seed --device
    --chords --alternatives --track, mtlm rhythm: -h --help -o --output --format --sync --instrument --plot --set --config-dir
    --seed --device --pickup --alternatives --beats --meter --tempo --key --save-beats --bar-at --meter-from --tempo-from
    --key-from --staff-at --shortest --corrections --track, mtlm run: -h --help, mtlm sequencer: -h --help -o --output --format
    --sync --instrument --plot --set --config-dir --seed --device --library --resynthesis, mtlm singing: -h --help -o --output
    --format --sync --instrument --plot --set --config-dir --seed --device --alternatives --beats --meter --tempo --key --save-beats
    --bar-at --meter-from --tempo-from --key-from --staff-at --shortest --corrections, mtlm train: -h --help, mtlm train chords: -h
    --help -o --output --credit --seed --device --model --steps, mtlm train hands: -h --help -o --output --credit --seed --device
    --kind --steps --start --checkpoint, mtlm train multipitch: -h --help -o --output --credit --seed --device --kind --piano
    --instrument --clips --steps --checkpoint --bfloat16, mtlm train rhythm: -h --help -o --output --credit --seed --device
    --kind --order --modifications --no-modifications --steps, mtlm train singing: -h --help -o --output --credit --seed --device
    --kind --patterns --meter --iterations --steps --rests --no-rests --key-relative --no-key-relative --previous-pitch --no-previous-pitch,
  mtlm train songs: -h --help -o --output --credit --seed --device --speech --font --takes --steps --checkpoint --bfloat16,
  mtlm train voice: -h --help -o --output --credit --seed --device --states, mtlm voice: -h --help -o --output --format --sync
    --instrument --plot --set --config-dir --seed --device --alternatives --meter --tempo --key --save-beats --bar-at --meter-from
    --tempo-from --key-from --staff-at --shortest --corrections}
models:
  chord_hmm:
    default: null
    methods: {}
    model:
      _target_: mtlm.language.chords.ChordHMM
      change: 8.0e-08
      hop_s: 0.05
      keys: false
      lowest_pitch: 21
      pitches: 84
      prior: [5.0, 80.0]
  multipitch:
    default: viterbi
    methods:
      viterbi: {}
    model:
      _target_: mtlm.systems.multipitch.MultipitchTranscriber
      adapt: true
      attacks: true
      by_pitch: true
      chain: true
      chord_network: {width: 48}
      chord_prior: true
      chords: {bass: true, cues: true, keys: true}
      context: {width: 192}
      language: {note_s: 0.5, repeat: 0.2, rest_s: 8.0}
      network: true
      observation: {depth: 3, width: 96}
      onsets: true
      tuning: true
      vocabulary: null
  multipitch_nmf:
    default: multiplicative
    methods:
      multiplicative: {iterations: 20}
    model: {_target_: mtlm.systems.multipitch.ThresholdedNMFTranscriber, threshold: 0.05}
  multipitch_paper:
    default: gibbs
    methods:
      gibbs: {chains: 1, sweeps: 300}
      multiplicative: {iterations: 20}
    model:
      _target_: mtlm.systems.multipitch.MaskedNMFTranscriber
      alpha: 1.0
      counts: 100.0
      eta_gain: 60.0
      eta_noise: 100.0
      language:
        change: 8.0e-08
        hop_s: 0.05
        keys: false
        lowest_pitch: 21
        pitches: 84
        prior: [5.0, 80.0]
      tolerance: 0.001
  multipitch_paper_acoustic:
    default: gibbs
    methods:
      gibbs: {chains: 1, sweeps: 300}
      multiplicative: {iterations: 20}
    model:
      _target_: mtlm.systems.multipitch.MaskedNMFTranscriber
      alpha: 1.0
      counts: 100.0
      eta_gain: 60.0
      eta_noise: 100.0
      language:
        _target_: mtlm.language.chords.ChordHMM
        change: 0
        hop_s: 0.05
        keys: false
        lowest_pitch: 21
        pitches: 84
        prior: [5.0, 80.0]
      tolerance: 0.001
  multipitch_paper_supervised:
    default: gibbs
    methods:
      gibbs: {chains: 1, sweeps: 300}
      multiplicative: {iterations: 20}
    model: {_target_: mtlm.systems.multipitch.MaskedNMFTranscriber, alpha: 1.0, counts: 100.0, eta_gain: 60.0, eta_noise: 100.0,
      language: chord_hmm_supervised, tolerance: 0.001}
  multipitch_paper_unsupervised:
    default: gibbs
    methods:
      gibbs: {chains: 1, sweeps: 300}
      multiplicative: {iterations: 20}
    model: {_target_: mtlm.systems.multipitch.MaskedNMFTranscriber, alpha: 1.0, counts: 100.0, eta_gain: 60.0, eta_noise: 100.0,
      language: chord_hmm_unsupervised, tolerance: 0.001}
  rhythm:
    default: viterbi
    methods:
      beam: {width: 16}
      particles: {chains: 1, particles: 1000, sweeps: 100}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.RhythmTranscriber
      adapt: true
      cues: {hidden: 64, places: 144, values: 49}
      hands:
        bars: {width: 96}
        language: {}
        meters: 2
        multipitch: null
        network: {layers: 3, width: 192}
        rounds: 2
        weights: {beat: 0.15, jitter_s: 0.018, language: 0.15, place: 0.2, timing: 0.6, unevenness: 0.11, value: 0.8}
      language:
        meters: [2/4, 3/4, 4/4, 6/8]
        smoothing: 400.0
      language_weight: 0.75
      multipitch: null
      timing: {contrast: 0.1, drift: 0.02, fastest: 250.0, freedom: 2.5, noise: 0.005, pauses: 0.1, slowest: 32.0, spread: 0.04,
        steps: 48, stretch: 0.03}
  rhythm_hands:
    default: viterbi
    methods:
      viterbi: {}
    model:
      _target_: mtlm.pipelines.HandsTranscriber
      bars: {width: 96}
      language: {}
      meters: 2
      multipitch: null
      network: {layers: 3, width: 192}
      rounds: 2
      weights: {beat: 0.15, jitter_s: 0.018, language: 0.15, place: 0.2, timing: 0.6, unevenness: 0.11, value: 0.8}
  rhythm_markov:
    default: viterbi
    methods:
      beam: {width: 16}
      particles: {chains: 1, particles: 1000, sweeps: 100}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.RhythmTranscriber
      adapt: false
      cues: null
      hands: null
      language: rhythm_markov
      language_weight: 1.0
      multipitch: null
      timing: {_target_: mtlm.observation.rhythm.GaussianTiming, drift: 0.06, fastest: 200.0, noise: 0.02, outliers: 1.0e-06,
        slowest: 40.0, steps: 18}
  rhythm_metrical:
    default: viterbi
    methods:
      beam: {width: 16}
      particles: {chains: 1, particles: 1000, sweeps: 100}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.RhythmTranscriber
      adapt: false
      cues: null
      hands: null
      language: rhythm_metrical
      language_weight: 1.0
      multipitch: null
      timing: {_target_: mtlm.observation.rhythm.GaussianTiming, drift: 0.06, fastest: 200.0, noise: 0.02, outliers: 1.0e-06,
        slowest: 40.0, steps: 18}
  rhythm_patterns:
    default: gibbs
    methods:
      gibbs: {chains: 1, sweeps: 100}
      particles: {chains: 1, particles: 1000, sweeps: 100}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.RhythmTranscriber
      adapt: false
      cues: null
      hands: null
      language: rhythm_patterns
      language_weight: 1.0
      multipitch: null
      timing: {_target_: mtlm.observation.rhythm.GaussianTiming, drift: 0.06, fastest: 200.0, noise: 0.02, outliers: 1.0e-06,
        slowest: 40.0, steps: 18}
  rhythm_patterns_plain:
    default: gibbs
    methods:
      gibbs: {chains: 1, sweeps: 100}
      particles: {chains: 1, particles: 1000, sweeps: 100}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.RhythmTranscriber
      adapt: false
      cues: null
      hands: null
      language: rhythm_patterns_plain
      language_weight: 1.0
      multipitch: null
      timing: {_target_: mtlm.observation.rhythm.GaussianTiming, drift: 0.06, fastest: 200.0, noise: 0.02, outliers: 1.0e-06,
        slowest: 40.0, steps: 18}
  rhythm_unsupervised:
    default: gibbs
    methods:
      gibbs: {chains: 1, sweeps: 100}
      particles: {chains: 1, particles: 1000, sweeps: 100}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.RhythmTranscriber
      adapt: false
      cues: null
      hands: null
      language:
        _target_: mtlm.language.rhythm.PatternModel
        concentration: 700.0
        divided: 0.01
        modifications: true
        subdivisions: [3, 4]
        unchanged: 0.1
      language_weight: 1.0
      multipitch: null
      timing: {_target_: mtlm.observation.rhythm.GaussianTiming, drift: 0.06, fastest: 200.0, noise: 0.02, outliers: 1.0e-06,
        slowest: 40.0, steps: 18}
  sequencer:
    default: pursuit
    methods:
      posterior_mode: {iterations: 30, threshold: 0.4}
      pursuit: {evidence: 150.0, iterations: 30, rounds: 4, sweeps: 2, threshold: 0.4}
    model:
      _target_: mtlm.systems.sequencer.SequencerTranscriber
      language: {attack: 1.0, continuation: true, drift: 0.0, epsilon: 1.0e-06, eta1: 1.0e-07, eta2: 1.0e-08, gamma: 0.001,
        position: true, rank: 8, similarity: true, sparsity: true, spread: 0.0015, zeta: 3000.0}
      observation: {compression: 0.7, exponent: 1.0, rate: 0.001, shape: 1.0}
  sequencer_least_squares:
    default: pursuit
    methods:
      posterior_mode: {iterations: 30, threshold: 0.4}
      pursuit: {evidence: 150.0, iterations: 30, rounds: 4, sweeps: 2, threshold: 0.4}
    model:
      _target_: mtlm.systems.sequencer.SequencerTranscriber
      language: {_target_: mtlm.language.sequencer.PooledPrior, attack: 1.0, continuation: false, drift: 0.0, epsilon: 1.0e-06,
        eta1: 1.0e-07, eta2: 1.0e-08, gamma: 0.001, position: false, rank: 8, similarity: false, sparsity: false, spread: 0.0015,
        zeta: 3000.0}
      observation: {_target_: mtlm.observation.sequencer.FrameMixture, compression: 1.0, exponent: 0.0, rate: 0.001, shape: 1.0}
  sequencer_paper:
    default: pursuit
    methods:
      posterior_mode: {iterations: 30, threshold: 0.4}
      pursuit: {evidence: 150.0, iterations: 30, rounds: 4, sweeps: 2, threshold: 0.4}
    model:
      _target_: mtlm.systems.sequencer.SequencerTranscriber
      language: {_target_: mtlm.language.sequencer.PooledPrior, attack: null, continuation: true, drift: 0.0, epsilon: 1.0e-06,
        eta1: 1.0e-07, eta2: 1.0e-08, gamma: 0.001, position: true, rank: null, similarity: true, sparsity: true, spread: 0.0015,
        zeta: 3000.0}
      observation: {_target_: mtlm.observation.sequencer.FrameMixture, compression: 1.0, exponent: 0.0, rate: 0.001, shape: 1.0}
  singing:
    default: gibbs
    methods:
      beam: {width: 16}
      gibbs: {chains: 1, sweeps: 15}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.SingingTranscriber
      average: true
      chords: true
      concentration: 8.0
      finder: voice_finder
      lag_s: -0.02
      lag_spread_s: 0.02
      language: {key_relative: true, markov: true, patterns: 30, previous_pitch: true, rests: true, tatums: 16}
      multipitch: null
      observation: {adapt: true, distribution: cauchy, glides: true, onset_cue: 4.5, scale: 0.3, skew: 1.4, unvoiced_cost: 0.4,
        weight: 0.14}
      sampling_weight: 1.0
  singing_gaussian:
    default: gibbs
    methods:
      beam: {width: 16}
      gibbs: {chains: 1, sweeps: 15}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.SingingTranscriber
      average: false
      chords: true
      concentration: 1.0
      finder: voice_finder
      lag_s: 0.0
      lag_spread_s: 0.0
      language: singing_psp30
      multipitch: null
      observation: {_target_: mtlm.observation.singing.F0Model, adapt: false, distribution: gaussian, glides: false, onset_cue: 0.0,
        scale: 0.44, skew: 1.0, unvoiced_cost: 0.0, weight: 1.0}
      sampling_weight: 0.1
  singing_markov:
    default: viterbi
    methods:
      beam: {width: 16}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.SingingTranscriber
      average: false
      chords: true
      concentration: 1.0
      finder: voice_finder
      lag_s: 0.0
      lag_spread_s: 0.0
      language: singing_markov
      multipitch: null
      observation: {_target_: mtlm.observation.singing.F0Model, adapt: false, distribution: cauchy, glides: false, onset_cue: 0.0,
        scale: 0.32, skew: 1.0, unvoiced_cost: 0.0, weight: 1.0}
      sampling_weight: 0.1
  singing_psp10:
    default: gibbs
    methods:
      beam: {width: 16}
      gibbs: {chains: 1, sweeps: 15}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.SingingTranscriber
      average: false
      chords: true
      concentration: 1.0
      finder: voice_finder
      lag_s: 0.0
      lag_spread_s: 0.0
      language: singing_psp10
      multipitch: null
      observation: {_target_: mtlm.observation.singing.F0Model, adapt: false, distribution: cauchy, glides: false, onset_cue: 0.0,
        scale: 0.32, skew: 1.0, unvoiced_cost: 0.0, weight: 1.0}
      sampling_weight: 0.1
  singing_psp30:
    default: gibbs
    methods:
      beam: {width: 16}
      gibbs: {chains: 1, sweeps: 15}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.SingingTranscriber
      average: false
      chords: true
      concentration: 1.0
      finder: voice_finder
      lag_s: 0.0
      lag_spread_s: 0.0
      language: singing_psp30
      multipitch: null
      observation: {_target_: mtlm.observation.singing.F0Model, adapt: false, distribution: cauchy, glides: false, onset_cue: 0.0,
        scale: 0.32, skew: 1.0, unvoiced_cost: 0.0, weight: 1.0}
      sampling_weight: 0.1
  singing_psp50:
    default: gibbs
    methods:
      beam: {width: 16}
      gibbs: {chains: 1, sweeps: 15}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.SingingTranscriber
      average: false
      chords: true
      concentration: 1.0
      finder: voice_finder
      lag_s: 0.0
      lag_spread_s: 0.0
      language: singing_psp50
      multipitch: null
      observation: {_target_: mtlm.observation.singing.F0Model, adapt: false, distribution: cauchy, glides: false, onset_cue: 0.0,
        scale: 0.32, skew: 1.0, unvoiced_cost: 0.0, weight: 1.0}
      sampling_weight: 0.1
  voice:
    default: reversible_jump
    methods:
      reversible_jump: {chains: 8, start: viterbi, sweeps: 2}
      rounding: {}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.VoiceTranscriber
      adapt: true
      bars: rhythm_context
      fixed_segmentation: false
      language: {states: 32}
      onsets: {doubt: 0.002, glide: 0.6, midpoint: 4.0, slope: 1.1, threshold: 1.5}
      performance: {event_pitch: 0.4, intonation: 0.18, payback: 0.44, silence_share: 0.15, spread_share: 0.4, stealing_s: 0.037,
        stray: 0.3, tempo_drift_s: 0.0055, tempo_s: 0.62, tempo_spread_s: 0.18, timing_s: 0.005, timing_share: 0.055, tuning_drift: 0.06,
        tuning_spread: 0.4}
      pitch_prior: true
      rhythm_prior: true
      scale_weight: 0.7
  voice_unbarred:
    default: reversible_jump
    methods:
      reversible_jump: {chains: 8, start: viterbi, sweeps: 2}
      rounding: {}
      viterbi: {}
    model:
      _target_: mtlm.pipelines.VoiceTranscriber
      adapt: true
      bars: null
      fixed_segmentation: false
      language: {states: 32}
      onsets: {doubt: 0.002, glide: 0.6, midpoint: 4.0, slope: 1.1, threshold: 1.5}
      performance: {event_pitch: 0.4, intonation: 0.18, payback: 0.44, silence_share: 0.15, spread_share: 0.4, stealing_s: 0.037,
        stray: 0.3, tempo_drift_s: 0.0055, tempo_s: 0.62, tempo_spread_s: 0.18, timing_s: 0.005, timing_share: 0.055, tuning_drift: 0.06,
        tuning_spread: 0.4}
      pitch_prior: true
      rhythm_prior: true
      scale_weight: 0.7
