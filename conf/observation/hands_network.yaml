table: hands_network
