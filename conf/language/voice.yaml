table: voice
