table: piano
