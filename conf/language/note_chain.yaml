_target_: mtlm.language.note_chain.NoteChain
