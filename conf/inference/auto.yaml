# The model's own default method. Keys set under `inference` change its settings.
{}
