"""Files of data: reading them by CF's rules, joining them, and writing CF outputs."""
