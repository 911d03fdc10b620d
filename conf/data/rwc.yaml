_target_: mtlm.datasets.rwc.RwcPopular
root: ${data_home}/rwc-annotations
melody: ${.root}/AIST_RWC-MDB-P-2001_MELODY
