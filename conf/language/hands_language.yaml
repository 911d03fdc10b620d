table: hands_language
